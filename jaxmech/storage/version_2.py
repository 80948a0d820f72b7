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
