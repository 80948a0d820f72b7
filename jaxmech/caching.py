"""Keeping compiled programs from one process to the next."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def keep_compiled(folder: str | os.PathLike | None = None) -> Path:
    """Turn on JAX's persistent cache for every program of this process, and return its folder.

    By default that is `jaxmech` in the user's cache directory. It may be deleted at any time. What
    it holds is run as code, so only you should be able to write to it.
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxmech"
    path = Path(folder).expanduser().resolve()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise ValueError(
            f"`folder` is {path}, which cannot be written to: {error.strerror}. Give another one."
        ) from None
    jax.config.update("jax_compilation_cache_dir", str(path))
    # By default JAX keeps only what took a second to compile, and few of these programs do.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks for the folder only once
    return path
