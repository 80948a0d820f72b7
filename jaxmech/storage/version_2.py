"""From format version 2, which held classes and their fields, to the records of version 3."""

import re
from typing import Any

import numpy as np

from jaxmech.storage.rewriting import Node, node
from jaxmech.storage.version_2_emulators import Emulators

# But for these, a class becomes the kind of its name in snake case, and a field keeps its name.
_KINDS: dict[str, str] = {
    # Emulators
    "Field": "stack",
    "Experience": "support",
    # Posteriors
    "Sheet": "observation_layout",
    "Evidence": "fit_statistics",
}
_KEYS: dict[str, dict[str, str]] = {
    # Emulators
    "Sensors": {"_field": "stack"},
    # Posteriors
    "ResidualModel": {"sheet": "layout"},
    "Nuisance": {"holes": "imputed"},
    "Posterior": {"_layouts": "forms", "_evidence": "statistics"},
}


def migrate(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    return _as_records(_Migration(arrays).rewrite(description))


def _as_records(old: Any) -> Any:
    if isinstance(old, list):
        return [_as_records(item) for item in old]
    if not isinstance(old, dict) or "class" not in old:
        return old
    name, keys = old["class"], _KEYS.get(old["class"], {})
    kind = _KINDS.get(name) or re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()
    values = {keys.get(k, k.lstrip("_")): _as_records(v) for k, v in old["fields"].items()}
    return {"kind": kind, "values": values}


class _Migration(Emulators):
    def Constraint(self, function: None, **fields: Any) -> Node:
        return node("Constraint", **fields)

    # Posteriors

    def ResidualModel(self, dense: bool, has_holes: bool, **fields: Any) -> Node:
        """A basis has no need of its patches once warm-up is over."""
        return node(
            "ResidualModel", solver=node("Solver", dense=dense, imputes=has_holes), **fields
        )

    def Chain(self, means: list[Node], log_step: Node, **fields: Any) -> Node:
        scales = self._put(np.ones(len(means)), self._get(log_step).shape)
        return node("Chain", means=means, scales=scales, log_step=log_step, **fields)

    def EmulatorError(self, loadings: Node, remainder: Node) -> Node:
        """There was one for each mode. That of the heaviest serves a chain that is resumed."""
        parts = self._get(loadings)[..., 0, :, :, :], self._get(remainder)[..., 0, :, :]
        return node("EmulatorError", loadings=self._put(parts[0]), remainder=self._put(parts[1]))

    def Posterior(self, _problem: Node, _state: list[Node], **fields: Any) -> Node:
        """The emulator's error was a part of the tuning, and is one of the likelihood."""
        errors = _state[1]["fields"].pop("errors")
        for part, error in zip(_problem["fields"]["parts"], errors, strict=True):
            del part["fields"]["error_rank"]
            part["fields"]["error"] = error
        return node("Posterior", _problem=_problem, _state=_state, **fields)
