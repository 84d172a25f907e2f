"""Files that one process at a time replaces whole."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

DRAFT_SUFFIX = ".partial"


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Lock a path, and clear away what a killed writer has left. A kill releases the lock."""
    import filelock

    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    marker = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(marker)
    busy = f"Another run is writing {path}. Wait for it to end, or give each run a path of its own."
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise RuntimeError(busy) from None
    try:
        if not marker.exists():  # Its last holder has removed it since it was opened here.
            raise RuntimeError(busy)
        for name in (path.name, f"{path.name}.journal"):
            path.with_name(f".{name}{DRAFT_SUFFIX}").unlink(missing_ok=True)
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows removes it on release.
            marker.unlink()
        lock.release()


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file on disk, so that it holds either the old data or all of the new."""
    draft = path.with_name(f".{path.name}{DRAFT_SUFFIX}")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)
