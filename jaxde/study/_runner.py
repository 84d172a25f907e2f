"""Running a study: find what is missing, have it computed, and store it as it arrives."""

import contextlib
import dataclasses
import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxde._core.interruption import attach_partial_result
from jaxde.study import _cluster, _local, _plan
from jaxde.study._cells import Cell
from jaxde.study._compute import Failure, Outcome
from jaxde.study._plan import Chunk, Machine
from jaxde.study._results import Results, read_manifest
from jaxde.study._store import ChunkFile, Store

_CAN_CHANGE_ROWS = ("jaxde", "jax", "jaxlib", "device")


def run(
    cells: list[Cell],
    manifest: dict[str, Any],
    store: Store,
    progress: bool,
    memory_limit: int,
    scheduler: object,
) -> Results:
    """Bring a folder up to date with a manifest's "study" and "cells"."""
    with contextlib.ExitStack() as stack:
        outcomes, find_machine = _local.outcomes, Machine.here
        cluster = None
        if scheduler is not None:
            cluster = stack.enter_context(_cluster.connect(scheduler))
            outcomes, find_machine = cluster.outcomes, cluster.machine
        stack.enter_context(store.lock())
        recorder = _Recorder(store, manifest)
        gaps = [
            Chunk(cell, gap)
            for cell in cells
            for gap in _plan.missing_runs(manifest["study"]["runs"], _intact(store, cell))
        ]
        # A cluster is asked only if there is work, since it may have to start a worker.
        chunks = _plan.cut(gaps, memory_limit, find_machine()) if gaps else []
        store.write_manifest(recorder.manifest)
        arriving = outcomes(chunks, memory_limit, recorder.is_wanted)
        try:
            with contextlib.closing(arriving), _Progress(chunks, progress) as bar:
                for chunk, outcome in arriving:
                    recorder.record(chunk, outcome)
                    bar.advance(chunk)
        except KeyboardInterrupt as interruption:
            for chunk, outcome in cluster.arrived() if cluster else ():
                recorder.record(chunk, outcome)
            _attach_results(interruption, store)
            raise
        results = Results(store.directory)
    for failure in results.failures.itertuples():
        _warn(
            f"{failure.algorithm} failed on {failure.problem}, D = {failure.dim}: {failure.message}"
        )
    for message in _below_optimum(results, cells):
        _warn(message)
    return results


def _attach_results(interruption: KeyboardInterrupt, store: Store) -> None:
    results = Results(store.directory)
    # What `minimize` has said is about the chunk that was cut short, which is not stored.
    interruption.__notes__ = []
    summary = f"{store.directory} holds {len(results.runs):,} runs, and lacks {results.missing:,}."
    attach_partial_result(interruption, results, summary)


def _below_optimum(results: Results, cells: list[Cell]) -> Iterator[str]:
    """Name the problems on which feasible runs beat the optimum by more than rounding."""
    runs, by_id = results.runs, {cell.id: cell for cell in cells}
    below = runs[(runs["error"] < 0) & ~(runs["violation"] > 0)]
    owners = {(c["problem"], c["dim"]): by_id.get(c["id"]) for c in results.manifest["cells"]}
    for (label, dim), rows in below.groupby(["problem", "dim"], sort=False):
        cell = owners[label, dim]
        if cell is None or cell.problem.stochastic:
            continue
        eps, size = np.finfo(cell.dtype).eps, abs(cell.problem.optimum)
        rounding = max(math.sqrt(eps) * min(size or 1, 1), 100 * eps * size)
        if count := (rows["error"] < -rounding).sum():
            yield (
                f"On {label}, D = {dim}, {count:,} of the runs went below the stated optimum "
                f"{cell.problem.optimum:.12g}, as far as {rows['fun'].min():.12g}. Negative errors "
                "all tie and count as solved, so correct the optimum or leave it out."
            )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _intact(store: Store, cell: Cell) -> Iterable[ChunkFile]:
    for file in store.chunks(cell.id):
        if file.is_intact():
            yield file
        else:
            aside = file.path.replace(file.path.with_suffix(".damaged"))
            _warn(f"{file.path} is damaged. It is now {aside.name}, and its runs are redone.")


class _Recorder:
    """Writes outcomes, and keeps the manifest's account of failures and environments."""

    def __init__(self, store: Store, manifest: dict[str, Any]) -> None:
        self._store = store
        self._failed: set[str] = set()
        earlier = read_manifest(store.directory) or {}
        self.manifest = manifest | {"environments": earlier.get("environments", [])}
        dropped = {cell["id"] for cell in earlier.get("cells", [])}
        dropped -= {cell["id"] for cell in manifest["cells"]}
        if dropped := dropped & store.cell_ids():
            _warn(
                f"{len(dropped):,} of the cells stored in {store.directory} have been changed or "
                "removed, so their rows are left out. They stay on disk, and count again if the "
                "change is undone."
            )

    def is_wanted(self, chunk: Chunk) -> bool:
        return chunk.cell.id not in self._failed

    def record(self, chunk: Chunk, outcome: Outcome) -> None:
        if isinstance(outcome, Failure):
            self._record_failure(chunk.cell, outcome)
        else:
            self._record_environment(json.loads(outcome.schema.metadata[b"environment"]))
            self._store.write_chunk(chunk.cell.id, chunk.runs, outcome)

    def _record_failure(self, cell: Cell, failure: Failure) -> None:
        self._failed.add(cell.id)
        for record in self.manifest["cells"]:
            if record["id"] == cell.id:
                record["failure"] = dataclasses.asdict(failure)
        self._store.write_manifest(self.manifest)

    def _record_environment(self, environment: dict[str, Any]) -> None:
        known = self.manifest["environments"]
        if environment in known:
            return
        changes = [
            f"{name} {known[-1].get(name)}, now {environment[name]}"
            for name in _CAN_CHANGE_ROWS
            if known and known[-1].get(name) != environment[name]
        ]
        if changes:
            _warn(f"Runs stored earlier in this folder were made with {'; '.join(changes)}.")
        known.append(environment)
        self._store.write_manifest(self.manifest)


class _Progress(contextlib.AbstractContextManager["_Progress"]):
    """A bar that counts runs, but estimates the time left from their budgets and dimensions."""

    def __init__(self, chunks: list[Chunk], shown: bool) -> None:
        with warnings.catch_warnings():
            # In a notebook without widgets the bar is text, which needs no warning.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm
        self._done, self._runs = 0, sum(len(chunk.runs) for chunk in chunks)
        is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar = tqdm(
            desc=self._count(),
            total=sum(chunk.work for chunk in chunks),
            disable=not (shown and chunks),
            bar_format="{percentage:3.0f}%|{bar}| {desc}, {elapsed} elapsed, {remaining} left",
            mininterval=0.2 if is_watched else 30,
            miniters=0,
            smoothing=0,
        )

    def _count(self) -> str:
        return f"{self._done:,}/{self._runs:,} runs"

    def advance(self, chunk: Chunk) -> None:
        self._done += len(chunk.runs)
        self._bar.set_description_str(self._count(), refresh=False)
        self._bar.update(chunk.work)

    def __exit__(self, *_: object) -> None:
        self._bar.close()
