"""Keeping compiled programs from one process to the next."""

import contextlib
import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_KEPT: list[Path] = []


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
    if not _KEPT:
        jax.monitoring.register_event_listener(_before_writing)
    _KEPT.append(path)
    return path


def _before_writing(event: str, **_: object) -> None:
    """JAX neither makes the folder again, nor replaces an entry that it could not read."""
    if event != "/jax/compilation_cache/cache_misses":
        return
    # The first of these that is installed is the one that JAX compresses with.
    names = ["compression.zstd"] * (sys.version_info >= (3, 14)) + ["zstandard", "zlib"]
    codec = importlib.import_module(next(filter(importlib.util.find_spec, names)))
    with contextlib.suppress(OSError):  # as when another process is deleting it
        _KEPT[-1].mkdir(mode=0o700, parents=True, exist_ok=True)
        stamp = _KEPT[-1] / "checked"
        since = stamp.stat().st_mtime_ns if stamp.exists() else 0
        stamp.touch()
        for entry in _KEPT[-1].glob("*-cache"):
            try:
                if entry.stat().st_ctime_ns >= since:
                    codec.decompress(entry.read_bytes())
            except Exception:  # each codec has an error of its own
                entry.unlink(missing_ok=True)
