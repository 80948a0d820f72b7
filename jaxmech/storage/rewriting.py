"""What the migrations share. Any array may have leading axes that a `vmap` added."""

from typing import Any

import numpy as np

Node = dict[str, Any]


def node(name: str, /, **fields: Any) -> Node:
    return {"class": name, "fields": fields}


class Rewriter:
    """A method named after a stored class rewrites it. It gets the fields, already rewritten."""

    def __init__(self, arrays: dict[str, np.ndarray]):
        self.arrays = arrays

    def rewrite(self, old: Any) -> Any:
        if isinstance(old, list):
            return [self.rewrite(item) for item in old]
        if not isinstance(old, dict) or "class" not in old:
            return old
        name, fields = old["class"], {k: self.rewrite(v) for k, v in old["fields"].items()}
        rule = getattr(self, name, None) if name[:1].isupper() else None
        return node(name, **fields) if rule is None else rule(**fields)

    def _get(self, array: Node) -> np.ndarray:
        return self.arrays[array["array"]]

    def _put(self, values: Any, batch: tuple[int, ...] = ()) -> Node:
        name, values = f"migrated.{len(self.arrays)}", np.asarray(values)
        self.arrays[name] = np.broadcast_to(values, (*batch, *values.shape))
        return {"array": name}
