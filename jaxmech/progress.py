"""Progress bars that stay quiet where nobody is watching."""

import sys

from tqdm import tqdm

from jaxmech import checks


def progress(total: int, description: str, enabled: bool | None = None) -> tqdm:
    """A bar to use as a context manager and advance with `.update(n)`.

    By default it shows only in a terminal or a notebook, and only once the work has taken a
    second. It never shows under `jit`.
    """
    delay = 0.0 if enabled else 1.0
    if enabled is None:
        enabled = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    quiet = not enabled or checks.is_traced()
    return tqdm(total=total, desc=description, disable=quiet, delay=delay, leave=False)
