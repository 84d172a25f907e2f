"""Whether stored rows still belong to a user's function, judged by calling it.

A host function cannot be traced, so its id covers its code and the variables that it names. That
is too much, as a counter of calls is no change, and too little, as a file that it reads may be one.
The id of a compiled function does not cover what it calls through `pure_callback` at all.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxde._problem.problem import Problem
from jaxde.study import _changes
from jaxde.study._fingerprint import digest
from jaxde.study._store import Store


class Identity(NamedTuple):
    """A cell's id, and a digest of each global or enclosed variable that went into it."""

    id: str
    variables: dict[str, str]


@dataclasses.dataclass(frozen=True)
class Folder:
    """A study's folder, with the records of the cells that were last run in it."""

    store: Store
    records: list[dict[str, Any]]

    def find(
        self,
        record: dict[str, Any],
        problem: Problem,
        calls_python: bool,
        identify: Callable[[frozenset[str]], Identity],
    ) -> dict[str, str]:
        """The `id` under which a cell's rows are stored, or are to be, and any `first_id`.

        Args:
            record: The cell's record, with the id of its functions as they are now.
            problem: The cell's problem.
            calls_python: Whether its values may depend on something that the id does not cover.
            identify: Gives the cell's identity now, leaving out the variables of these names.
        """
        first = record["id"]
        if record.get("variables") and not self.store.chunks(first):
            first = next(self._earlier_ids(record, problem, identify), first)
        cell_id = self._unchanged_id(first, record, problem) if calls_python else first
        return {"id": first} if cell_id == first else {"id": cell_id, "first_id": first}

    @functools.cached_property
    def _last_ids(self) -> dict[str, str]:
        return {old["first_id"]: old["id"] for old in self.records if "first_id" in old}

    def _unchanged_id(self, first: str, record: dict[str, Any], problem: Problem) -> str:
        """Each change leads to a next id. Take the one whose rows hold, or one without rows."""

        @functools.cache
        def change(cell_id: str) -> str | None:
            return _changes.change(problem, self.store.chunks(cell_id))

        if self.store.chunks(last := self._last_ids.get(first, first)) and not change(last):
            return last
        cell_id, latest = first, None
        while found := change(cell_id):
            # Earlier releases used the sentence, which noise would make another one every time.
            earlier, latest = digest([cell_id, found]), found
            cell_id = earlier if self.store.chunks(earlier) else digest([cell_id, "changed"])
        if latest and not self.store.chunks(cell_id):
            where = f"{record['problem']}, D = {record['dim']}"
            warnings.warn(f"{where} has changed: {latest} It is run again.", stacklevel=5)
        return cell_id

    def _earlier_ids(
        self,
        record: dict[str, Any],
        problem: Problem,
        identify: Callable[[frozenset[str]], Identity],
    ) -> Iterator[str]:
        """Cells that differ from this one only in variables that the functions themselves write."""
        for old in self.records:
            same = old.get("key") == list(record["key"]) and old.get("code") in (
                None,
                record["code"],
            )
            if not (same and (points := _changes.best_points(self.store.chunks(old["id"])))):
                continue
            before = identify(frozenset()).variables
            if problem.on_host:
                with contextlib.suppress(Exception):  # It may work only on a cluster's workers.
                    _changes.scores(problem, [points[0].x])
            after = identify(frozenset()).variables
            written = frozenset(name for name in before if before[name] != after.get(name))
            if "variables" in old:
                read = record["variables"].keys() - written
                if all(old["variables"].get(name) == record["variables"][name] for name in read):
                    yield old.get("first_id", old["id"])
            # The first release left out what it took to be written, and was sometimes wrong.
            elif any(identify(written | {name}).id == old["id"] for name in ("", *before)):
                yield old["id"]
