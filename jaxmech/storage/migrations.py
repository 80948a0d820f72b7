"""Turning the descriptions of older files into today's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmech.storage import version_1, version_2

FORMAT_VERSION = 3

# MIGRATIONS[n] gives the description in version n + 1, and may add to the arrays. Renaming or
# reinterpreting a key of the schema needs a new version and an entry here.
MIGRATIONS: dict[int, Callable[[Any, dict[str, np.ndarray]], Any]] = {
    1: version_1.migrate,
    2: version_2.migrate,
}


def migrate(version: int, description: Any, arrays: dict[str, np.ndarray]) -> Any:
    for older in range(version, FORMAT_VERSION):
        description = MIGRATIONS[older](description, arrays)
    return description
