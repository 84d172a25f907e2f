"""The values that a host run has received since its state was last saved.

Each line is JSON. The first holds the run's `Origin`. Each other is a list: the evaluations that
the saved state had made, the point, its value, violation and constraints, the run's position, and a
checksum.
"""

import contextlib
import dataclasses
import json
import os
import time
import zlib
from pathlib import Path
from typing import IO

from jaxde._core.files import write_whole
from jaxde.solve.evaluated import Evaluated
from jaxde.solve.migrations import journal_fields
from jaxde.solve.origin import Origin

# Every value reaches the system at once. Waiting for the disk takes at most this share of the time.
_SHARE_OF_THE_TIME = 0.05

Entries = dict[int | None, list[Evaluated]]
"""Values by the position of their run, which is None where it was not written down."""


class Journal:
    """A file to which values are appended, so that a kill or a power cut loses none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: IO[bytes] | None = None
        self._due = 0.0

    def read(self, base: int, dim: int) -> tuple[Origin | None, Entries]:
        """The origin, and the values that came after a state with so many evaluations."""
        origin, entries = None, Entries()
        for line in self.path.read_bytes().splitlines() if self.path.exists() else ():
            try:
                fields = json.loads(line)
                if isinstance(fields, dict):
                    origin = Origin(**fields["origin"])
                    continue
                *fields, checksum = journal_fields(fields)
                own_base, *parts, position = fields
                entry = Evaluated.from_lists(parts)
            except (ValueError, TypeError, KeyError):  # A kill can cut a line short.
                continue
            if own_base != base or checksum not in (None, _checksum(fields)):
                continue
            if entry.points.shape != (1, dim):
                raise ValueError(f"{self.path} belongs to a problem with other variables.")
            entries.setdefault(position, []).append(entry)
        return origin if entries else None, entries

    @property
    def is_open(self) -> bool:
        """Whether lines have been added since the file was last replaced."""
        return self._file is not None

    def add(self, lines: bytes) -> None:
        """Append lines from `origin_line` and `value_lines`."""
        self._file = self._file or self.path.open("ab")
        self._file.write(lines)
        self._file.flush()
        if (began := time.monotonic()) >= self._due:
            os.fsync(self._file.fileno())
            self._due = began + (time.monotonic() - began) / _SHARE_OF_THE_TIME

    def replace(self, lines: bytes) -> None:
        """Keep only these lines. Without any, there is no file."""
        self.close()
        if lines:
            write_whole(self.path, lines)
        else:
            self.path.unlink(missing_ok=True)

    def close(self) -> None:
        """Put all lines on the disk."""
        if (file := self._file) is not None:
            self._file = None
            with contextlib.closing(file):
                os.fsync(file.fileno())


def origin_line(origin: Origin) -> bytes:
    """The line that says what the values belong to."""
    return _line({"origin": dataclasses.asdict(origin)})


def value_lines(base: int, position: int, evaluated: Evaluated) -> bytes:
    """One line for each point."""
    rows = ([base, *row.as_lists(), position] for row in evaluated.rows())
    return b"".join(_line([*fields, _checksum(fields)]) for fields in rows)


def _line(fields: object) -> bytes:
    # The line break comes first, to end a line that a kill has cut short.
    return b"\n" + json.dumps(fields).encode()


def _checksum(fields: object) -> int:
    return zlib.crc32(json.dumps(fields).encode())
