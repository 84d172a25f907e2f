"""The command keeps compiled programs on disk. The library leaves that choice to its caller."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_CACHE_BYTES = 10**9


@contextlib.contextmanager
def disk_cache() -> Iterator[None]:
    """Use jaxde's own folder, unless the user has chosen one or switched the cache off."""
    before = dict(jax.config.values)
    is_open = before["jax_enable_compilation_cache"] and not before["jax_compilation_cache_dir"]
    if not is_open or (folder := _folder()) is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    _apply(settings)
    try:
        yield
    finally:
        _apply({name: before[name] for name in settings})


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def _folder() -> Path | None:
    """The folder, less its oldest programs past the size limit, if it can be written.

    JAX's own limit is not used: its bookkeeping does not survive a kill between two writes.
    """
    import platformdirs  # Whoever has chosen a folder can do without it.

    folder, total = platformdirs.user_cache_path("jaxde") / "compiled", 0
    with contextlib.suppress(OSError):  # Another process may be deleting too.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path in sorted(folder.iterdir(), key=os.path.getmtime, reverse=True):
            total += path.stat().st_size
            if total > _CACHE_BYTES:
                path.unlink()
    return folder if os.access(folder, os.W_OK) else None
