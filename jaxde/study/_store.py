"""A study's folder: a JSON manifest, and one Parquet file for each chunk of runs.

Every file appears whole or not at all, and a chunk's name holds its runs and its checksum, so
the listing of the folder is the only record of what is done.
"""

import contextlib
import dataclasses
import errno
import json
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from jaxde._core.files import DRAFT_SUFFIX, write_whole
from jaxde.study._input import StudyError

FORMAT = "jaxde-study"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"

SCHEMA = pa.schema(
    {
        "run": pa.int64(),
        "fun": pa.float64(),
        "error": pa.float64(),
        "nfev": pa.int64(),
        "success": pa.bool_(),
        "nit": pa.int64(),
        "status": pa.string(),
        "violation": pa.float64(),
        "x": pa.list_(pa.float64()),
        "history_nfev": pa.list_(pa.int64()),
        "history_fun": pa.list_(pa.float64()),
        "history_error": pa.list_(pa.float64()),
    }
)
# Only the runs on several objectives have these columns.
FRONT_SCHEMA = pa.schema(
    {
        "hypervolume": pa.float64(),
        "igd_plus": pa.float64(),
        "front": pa.list_(pa.list_(pa.float64())),
        "front_x": pa.list_(pa.list_(pa.float64())),
    }
)
# The start of the name of a column that holds what `record` has measured.
RECORDED = "recorded_"

_CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.([0-9a-f]{8})\.parquet")
_MANIFEST_KEYS = {"study": dict, "cells": list, "environments": list}
_CELL_KEYS = {"id", "problem", "dim", "algorithm", "method", "axes", "max_evals", "target_error"}
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
# Long enough for a second attempt, after the first has removed the marker of a dead process.
_LOCK_SECONDS = 0.3


@dataclasses.dataclass(frozen=True)
class ChunkFile:
    """The stored results of consecutive runs of one cell."""

    path: Path
    runs: range
    checksum: int

    def is_intact(self) -> bool:
        return zlib.crc32(self.path.read_bytes()) == self.checksum

    def metadata(self) -> dict[bytes, bytes]:
        return pq.read_schema(self.path).metadata or {}

    def read(self, columns: list[str]) -> pa.Table:
        """Those of these columns that the file has."""
        data = self.path.read_bytes()
        if zlib.crc32(data) != self.checksum:
            raise StudyError(
                f"{self.path} is damaged: its checksum is wrong. Run the study again to "
                "recompute these runs, or delete the file to load the others."
            )
        file = pq.ParquetFile(pa.BufferReader(data))
        own = set(file.schema_arrow.names)
        return file.read([name for name in columns if name in own], use_threads=False)


class Store:
    """Reads and writes one folder. Writers hold `lock()`; readers need none."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory).expanduser()
        self.manifest_path = self.directory / MANIFEST

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Become the only writer. Most file systems release the lock if the process is killed."""
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            lock = _acquire(self.directory / ".lock")
        except filelock.Timeout as error:
            raise StudyError(
                f"Another process is running a study in {self.directory}. Wait for it to end, or "
                f"choose another folder. If that process was killed, delete {error.lock_file}."
            ) from None
        except OSError as error:
            raise StudyError(
                f"Cannot use the folder {self.directory}: {error.strerror}."
            ) from error
        try:
            for leftover in self.directory.glob(f"chunks/*/.*{DRAFT_SUFFIX}"):
                leftover.unlink()
            yield
        finally:
            lock.release()

    def read_manifest(self) -> dict[str, Any]:
        path = self.manifest_path
        if not path.is_file():
            raise StudyError(f"{self.directory} holds no study: it has no {MANIFEST}.")
        damaged = StudyError(
            f"{path} is damaged. Delete it and run the study again; the stored runs are kept."
        )
        try:
            manifest = json.loads(path.read_bytes())
        except ValueError:
            raise damaged from None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise StudyError(f"{path} is not the manifest of a jaxde study. Use another folder.")
        if manifest.get("format_version") != FORMAT_VERSION:
            raise StudyError(
                f"{path} has format version {manifest.get('format_version')!r}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade jaxde."
            )
        if not _is_complete(manifest):
            raise damaged
        return manifest

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **manifest}
        text = json.dumps(manifest, indent=1, ensure_ascii=False, allow_nan=False)
        _write_whole(self.manifest_path, f"{text}\n".encode())

    def cell_ids(self) -> set[str]:
        """The cells that have stored runs, whether or not the manifest lists them."""
        return {path.parent.name for path in self.directory.glob("chunks/*/*.parquet")}

    def chunks(self, cell_id: str) -> list[ChunkFile]:
        """A cell's files, in the order of their runs."""
        files = []
        for path in (self.directory / "chunks" / cell_id).glob("*.parquet"):
            if name := _CHUNK_NAME.fullmatch(path.name):
                runs = range(int(name[1]), int(name[2]) + 1)
                files.append(ChunkFile(path, runs, int(name[3], 16)))
        return sorted(files, key=lambda file: (file.runs.start, file.path))

    def write_chunk(self, cell_id: str, runs: range, table: pa.Table) -> None:
        buffer = pa.BufferOutputStream()
        pq.write_table(table, buffer, compression="zstd", use_dictionary=["status"])
        data = buffer.getvalue().to_pybytes()
        name = f"{runs[0]}-{runs[-1]}.{zlib.crc32(data):08x}.parquet"
        _write_whole(self.directory / "chunks" / cell_id / name, data)


def _acquire(path: Path) -> filelock.BaseFileLock:
    """Take the system's lock, or where the file system has none, create a marker file."""
    lock: filelock.BaseFileLock = filelock.FileLock(path)
    try:
        lock.acquire(_LOCK_SECONDS)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        lock = filelock.SoftFileLock(path.with_name(".running"))
        lock.acquire(_LOCK_SECONDS)
    return lock


def _is_complete(manifest: dict[str, Any]) -> bool:
    if not all(isinstance(manifest.get(key), kind) for key, kind in _MANIFEST_KEYS.items()):
        return False
    return isinstance(manifest["study"].get("runs"), int) and all(
        isinstance(cell, dict) and cell.keys() >= _CELL_KEYS and str(cell["id"]).isalnum()
        for cell in manifest["cells"]
    )


def _write_whole(path: Path, data: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, data)
    except OSError as error:
        raise StudyError(
            f"Cannot write {path}: {error.strerror}. The runs stored so far are kept; "
            "run the study again to go on."
        ) from error
