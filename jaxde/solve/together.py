"""The runs of one method on several problems, in one block that fills an accelerator.

All problems share each step of the search, and each evaluates its own share of the points.
"""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxde._core.random import run_keys
from jaxde._core.settings import Settings
from jaxde._jax.calls import InseparableError
from jaxde._jax.compiling import REPEATABLY
from jaxde.solve.apart import Answers, Apart, Task, described, is_separable
from jaxde.solve.devices import usable_cores, usable_devices
from jaxde.solve.loop import Run, Search, Setup, running_phases
from jaxde.solve.request import Runs
from jaxde.solve.result import Result
from jaxde.solve.rounding import judged


def solve_together(requests: list[Runs]) -> list[Result]:
    """Make the same runs of searches that differ only in numbers, initializers and functions.

    Raises:
        InseparableError: If they cannot share their steps.
    """
    if not all(is_separable(runs.search.problem) for runs in requests):
        raise InseparableError
    numbers, members = np.asarray(requests[0].numbers), requests[0].search.plan.largest_size
    problems = [jax.device_put(runs.search.problem) for runs in requests]
    options = REPEATABLY * (usable_devices()[0].platform == "gpu")
    answers = [Answers(problem, options, len(numbers), members) for problem in problems]
    searches = [runs.search.replace(problem=described(runs.search.problem)) for runs in requests]
    settings = Settings.current()

    def begin(runs: Runs, search: Search, own: Answers) -> Any:
        with settings.applied():
            keys = run_keys(runs.setup.key, numbers)
            return Apart(_begin, own, options)(None, search, runs.setup, keys)

    # This compiles each problem's functions, which takes longer than all the runs do.
    with ThreadPoolExecutor(usable_cores()) as executor:
        begun = list(executor.map(begin, requests, searches, answers))
    looping = jax.device_put(_stacked([s.replace(plan=s.plan.for_loop()) for s in searches]))
    block, advance = _stacked(begun), Apart(_advance, _Shared(answers), options)
    while phases := running_phases(block):
        block = advance(phases[0], looping, block)
    block, results = jax.device_get(block), []
    for number, (runs, start) in enumerate(zip(requests, begun, strict=True)):
        run = jax.tree.map(lambda array, number=number: array[number], block)
        if runs.search.problem.space.dtype == np.float32:
            first = jax.device_get(start.state.members).scores
            run = judged(runs.search, first, run, runs.data_is_cut)
        with np.errstate(invalid="ignore"):
            results.append(runs.result(run))
    return results


class _Shared:
    """Answers for rows that belong to the problems in turn."""

    problem = None

    def __init__(self, answers: list[Answers]) -> None:
        self._answers, self.room = answers, len(answers) * answers[0].room

    def row_types(self, task: Task) -> Any:
        types, *others = {answers.row_types(task) for answers in self._answers}
        if others:
            raise InseparableError
        return types

    def __call__(self, task: Task, count: Array, *rows: Array) -> Sequence[Array]:
        count, shares = _split(len(self._answers), count, rows)
        pairs = zip(self._answers, shares, strict=True)
        return _merged([answers(task, count, *share) for answers, share in pairs])  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnums=0)
def _split(parts: int, count: Array, rows: Sequence[Array]) -> tuple[Array, list[list[Array]]]:
    return count // parts, [[array[part::parts] for array in rows] for part in range(parts)]


@jax.jit
def _merged(parts: list[Sequence[Array]]) -> list[Array]:
    joined = (jnp.stack(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return [jax.lax.collapse(array, 0, 2) for array in joined]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def _begin(_: None, search: Search, setup: Setup, keys: Array) -> Run:
    return jax.vmap(lambda key: search.begin(setup.replace(key=key)))(keys)


def _advance(phase: int, searches: Search, block: Run) -> Run:
    def advance(search: Search, runs: Run) -> Run:
        return jax.vmap(lambda run: search.advance(run, phase, in_bursts=False))(runs)

    return jax.vmap(advance)(searches, block)
