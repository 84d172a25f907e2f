"""Cutting what is left to do into chunks."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxde._core import checks as check
from jaxde._problem.problem import Problem
from jaxde.algorithms import Algorithm, Method, Optimizer
from jaxde.initializers import Uniform
from jaxde.solve import batch_size_for
from jaxde.solve.apart import described
from jaxde.solve.engines import usable_cores, usable_devices
from jaxde.solve.memory import device_bytes
from jaxde.study._cells import Cell
from jaxde.study._external import External
from jaxde.study._input import StudyError, precision
from jaxde.study._store import ChunkFile, Store

_MEMORY_LIMIT = 10**9
# Evaluations times variables in a chunk: some seconds of a benchmark, which a kill may lose.
_CHUNK_WORK = 4 * 10**9
_CHUNK_RUNS = 1024
# Small enough that the usual 30 runs make two blocks, and so use two cores.
_CPU_BATCH = 16
# Arrays the size of the population that a run holds: parents, donors, trials, archive, results.
_POPULATIONS = 12
# Copies of a state that a run holds: before a step, after it, and as results.
_STATES = 4
_MOST_NUMBERS_TO_SIZE = 10**8

_state_sizes: dict[Hashable, int] = {}


@dataclasses.dataclass(frozen=True)
class Machine:
    """What chunks are sized for: this process, or a worker.

    Attributes:
        is_cpu: Whether its devices are CPUs.
        devices: How many devices it uses.
        cores: How many cores a chunk should keep busy.
    """

    is_cpu: bool
    devices: int
    cores: int = 1

    @classmethod
    def here(cls) -> Self:
        devices = usable_devices()
        return cls(devices[0].platform == "cpu", len(devices), usable_cores())

    @property
    def lanes(self) -> int:
        """How many blocks of runs it computes at once."""
        return max(self.devices, self.cores if self.is_cpu else 1)


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Consecutive runs of one cell: the unit of work, and of storage."""

    cell: Cell
    runs: range

    @property
    def work(self) -> int:
        """A number in proportion to the time taken, if every run spends its budget."""
        return len(self.runs) * self.cell.max_evals * self.cell.problem.dim


@dataclasses.dataclass(frozen=True)
class Plan:
    """The size of a study, as `Study.plan` counts it. Cells of equal settings count once.

    Attributes:
        cells: How many pairs of problem and algorithm there are.
        runs: How many runs they have in all.
        stored: How many of those the folder holds already.
        evaluations: The sum of the budgets of the other runs.
        chunks: Into how many pieces those are cut.
        memory: Estimated bytes of the largest chunk, without JAX itself and the objective's needs.
    """

    cells: int
    runs: int
    stored: int
    evaluations: int
    chunks: int
    memory: int

    def __str__(self) -> str:
        lines = {
            "cells": f"{self.cells:,}",
            "runs": f"{self.runs:,} ({self.stored:,} stored, {self.runs - self.stored:,} to do)",
            "evaluations": f"at most {self.evaluations:,}",
            "chunks": f"{self.chunks:,}",
            "memory": f"about {_size(self.memory)} for the largest chunk",
        }
        return "\n".join(f"{name:<13}{text}" for name, text in lines.items())


def _size(count: float) -> str:
    return str(tqdm.format_sizeof(count, "B"))


class _DefaultLimit(int):
    """A memory limit that the user has not chosen."""


def read_limit(memory_limit: float | None) -> int:
    """Check a memory limit in bytes; None stands for the default."""
    if memory_limit is None:
        return _DefaultLimit(_MEMORY_LIMIT)
    return int(check.number("memory_limit", memory_limit, 1))


def bytes_per_run(cell: Cell) -> int:
    """An estimate of the memory that one run in flight takes."""
    dim = cell.problem.dim
    parts = jax.tree.leaves(cell.algorithm, is_leaf=lambda node: isinstance(node, Method))
    methods = [cell.algorithm, *(part for part in parts if isinstance(part, Method))]
    numbers = _POPULATIONS * max(each.population_size(dim) for each in methods) * (dim + 1)
    # Sizing the state builds some of its tables, such as a weight for each member.
    if not isinstance(cell.algorithm, Algorithm) and numbers < _MOST_NUMBERS_TO_SIZE:
        numbers = max(numbers, _STATES * _state_size(cell))
    per_record = 6 + 3 * len(cell.record)
    if cell.front is not None:  # The history holds the objectives of all members.
        per_record += 3 * cell.algorithm.population_size(dim) * cell.front.shape[1]
    return int((numbers + per_record * cell.history) * np.dtype(cell.dtype).itemsize)


def _state_size(cell: Cell) -> int:
    """The numbers in a run's state. A covariance or a later stage may outweigh the members."""
    dim = cell.problem.dim
    key = jax.tree.structure(cell.algorithm), dim, cell.max_evals
    if key not in _state_sizes:
        _state_sizes[key] = 0
        # A fault comes again when the cell is computed, and is reported there.
        with contextlib.suppress(Exception), precision(cell.dtype):
            stand_in = Problem(jnp.sum, cell.problem.bounds)
            state = jax.eval_shape(
                lambda: cell.algorithm.init(0, stand_in, max_evals=cell.max_evals)
            )
            _state_sizes[key] = sum(leaf.size for leaf in jax.tree.leaves(state))
    return _state_sizes[key]


def batch_size(cell: Cell, runs: int, memory_limit: int, machine: Machine) -> int:
    """The runs in one compiled block on one device.

    On a CPU it ignores the number of runs, so that all chunks of a cell share a fused loop.
    An accelerator wants all runs side by side; powers of two keep the compilations few.
    """
    fitting = memory_limit // (bytes_per_run(cell) * machine.devices)
    if machine.is_cpu:
        return max(1, min(_CPU_BATCH, fitting, batch_size_for(cell.algorithm, cell.problem)))
    share = math.ceil(runs / machine.devices)
    return max(1, min(1 << (share - 1).bit_length(), fitting))


def runs_that_fit_here(cell: Cell) -> int:
    """How many runs this process's accelerator can hold, with their objectives at work."""
    # A fault comes again when the cell is computed, and is reported there.
    with contextlib.suppress(Exception), precision(cell.dtype):
        if not cell.problem.on_host:
            return batch_size_for(cell.algorithm, cell.problem)
    return 1


def _chunk_length(cell: Cell, memory_limit: int, machine: Machine) -> int:
    if bytes_per_run(cell) > memory_limit:
        raise StudyError(
            f"One run of {type(cell.algorithm).__name__} in dimension {cell.problem.dim} needs "
            f"about {_size(bytes_per_run(cell))}, and the memory limit is {_size(memory_limit)}. "
            "Raise memory_limit, or lower pop_size or dims."
        )
    if cell.problem.on_host or isinstance(cell.algorithm, External):
        return 1  # Each run may take hours.
    batch = batch_size(cell, _CHUNK_RUNS, memory_limit, machine)
    wanted = min(_CHUNK_WORK // Chunk(cell, range(1)).work, _CHUNK_RUNS)
    rounds = max(1, wanted // (batch * machine.lanes))
    return min(rounds * machine.lanes, memory_limit // bytes_per_run(cell) // batch) * batch


def missing_runs(runs: int, stored: Iterable[ChunkFile]) -> Iterator[range]:
    """The stretches of a cell's runs that no file holds."""
    start = 0
    for done in itertools.chain((file.runs for file in stored), [range(runs, runs)]):
        if gap := range(start, min(done.start, runs)):
            yield gap
        start = max(start, done.stop)


def cut(gaps: Iterable[Chunk], memory_limit: int, machine: Machine) -> list[Chunk]:
    """Cut stretches of runs into chunks that fit the limit and keep the machine busy."""
    return [
        Chunk(gap.cell, gap.runs[start : start + length])
        for gap in gaps
        for length in [_chunk_length(gap.cell, memory_limit, machine)]
        for start in range(0, len(gap.runs), length)
    ]


def side_by_side(chunks: Iterable[Chunk], memory_limit: int, machine: Machine) -> list[list[Chunk]]:
    """Join the chunks of one method and dimension, to fill a lone accelerator."""
    if machine.is_cpu or machine.devices > 1:
        return [[chunk] for chunk in chunks]
    alike: dict[Hashable, list[Chunk]] = {}
    for chunk in chunks:
        # Cells share a loop through `vmap`, under which a callback does not keep float64.
        alike.setdefault(id(chunk) if chunk.cell.runs_python else _form(chunk), []).append(chunk)
    # A limit that the user has not set gives way to the memory that the device really has.
    limit = math.inf if isinstance(memory_limit, _DefaultLimit) and device_bytes() else memory_limit
    batches = []
    for group in alike.values():
        size = 1
        if len(group) > 1:
            fitting = min(runs_that_fit_here(own[0].cell) for own in by_problem(group))
            size = max(
                1, int(min(limit / bytes_per_run(group[0].cell), fitting) / len(group[0].runs))
            )
        batches += [group[start : start + size] for start in range(0, len(group), size)]
    return batches


def _form(chunk: Chunk) -> Hashable:
    """Equal for chunks that can go side by side."""
    cell = chunk.cell
    has_target = cell.target_error is not None and cell.problem.optimum is not None
    method, problem = after_its_start(cell.algorithm), described(cell.problem)
    return shape_of(method), shape_of(problem), has_target, cell.front is None, chunk.runs


def by_problem(chunks: list[Chunk]) -> list[list[Chunk]]:
    """The chunks of each problem."""
    groups: dict[int, list[Chunk]] = {}
    for chunk in chunks:
        groups.setdefault(id(chunk.cell.problem), []).append(chunk)
    return list(groups.values())


def bytes_of(batch: list[Chunk]) -> int:
    """An estimate of the memory that chunks take side by side."""
    return sum(len(chunk.runs) * bytes_per_run(chunk.cell) for chunk in batch)


def after_its_start(algorithm: Optimizer) -> Optimizer:
    """The algorithm without an initializer that only its first population needs."""
    is_method = isinstance(algorithm, Method)
    return algorithm.unchecked(initializer=Uniform()) if is_method else algorithm


def shape_of(node: Optimizer | Problem) -> Hashable:
    """Equal for algorithms or problems that differ only in their numbers."""
    leaves, structure = jax.tree.flatten(node)
    return structure, tuple(map(np.shape, leaves))


def summarize(cells: Collection[Cell], runs: int, store: Store | None, memory_limit: int) -> Plan:
    """Count a study's work without doing any."""
    gaps: list[Chunk] = []
    for cell in cells:
        stored = [file for file in store.chunks(cell.id) if file.is_intact()] if store else []
        gaps.extend(Chunk(cell, gap) for gap in missing_runs(runs, stored))
    chunks = cut(gaps, memory_limit, machine := Machine.here())
    batches = side_by_side(chunks, memory_limit, machine)
    return Plan(
        cells=len(cells),
        runs=len(cells) * runs,
        stored=len(cells) * runs - sum(len(chunk.runs) for chunk in chunks),
        evaluations=sum(len(chunk.runs) * chunk.cell.max_evals for chunk in chunks),
        chunks=len(chunks),
        memory=max(map(bytes_of, batches), default=0),
    )
