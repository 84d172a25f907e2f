"""How much memory runs take, and how many fit."""

import math
from typing import Any

import jax
from jaxtyping import PyTree

from jaxde._core.random import Stream
from jaxde._jax.cost import largest_array
from jaxde._problem.evaluator import ShapeEvaluator
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import Traced
from jaxde.algorithms.plan import Plan, Start
from jaxde.solve.devices import usable_devices
from jaxde.solve.host import without_functions
from jaxde.solve.kept import kept_jit

# Copies of a state: one in a block, one among the runs that have ended, and one in the result.
# A loop holds about as many, and trials besides.
_COPIES, _COPIES_IN_A_LOOP = 3, 4
# Any machine has this much. Below it nothing is looked up or traced.
_SURE_TO_FIT = 2**29
_SHARE_OF_A_DEVICE = 0.5
# Bytes for each pair of parents and trials, all of which a search for a front compares.
_PER_PAIR = 2


def require_room(plan: Plan, problem: Problem, runs: int, history_slots: int) -> None:
    """Raise if so many runs cannot be held at once. It names the setting to lower."""
    size, dim, number = plan.largest_size, problem.dim, problem.space.dtype.itemsize
    members, history = size * (dim + 1) * number, history_slots * (8 + number)
    pairs = 0 if problem.n_objectives == 1 else _PER_PAIR * (2 * size) ** 2
    # No method's state is larger than some dozen populations and covariance matrices.
    if _COPIES * runs * (16 * (members + dim**2 * number) + history + 4096) + pairs < _SURE_TO_FIT:
        return
    import psutil

    room, state = max(psutil.virtual_memory().total, device_bytes() or 0), members
    if _COPIES * members + pairs < room:
        state = _state_bytes(plan, problem)
    if (needed := _COPIES * runs * (state + history) + pairs) <= room:
        return
    setting = f"runs, which is {runs:,}"
    if _COPIES * (state + history) + pairs > room:
        setting = f"pop_size, which is {size:,}"
        if history > state + pairs:
            setting = f"history, which is {history_slots:,}"
        elif state > 16 * members + pairs:
            setting = f"the number of variables, {dim:,}, or choose a method with a smaller state"
    raise ValueError(
        f"This needs about {needed / 1e9:,.0f} GB of memory, and the machine has "
        f"{room / 1e9:,.0f} GB. Lower {setting}."
    )


def runs_that_fit(plan: Plan, problem: Problem) -> float:
    """How many runs an accelerator can hold side by side, with their objectives at work."""
    if (room := device_bytes()) is None:
        return math.inf
    rows = min(plan.largest_size, problem.chunk_size or plan.largest_size)
    functions = [problem.objective, *(each.function for each in problem.constraints)]
    # An operation holds its input and its output. XLA may need less, where it fuses them.
    per_run = 2 * rows * sum(_bytes_per_point(problem, function) for function in functions)
    per_run += _COPIES_IN_A_LOOP * _state_bytes(plan, problem)
    if problem.n_objectives != 1:
        per_run += _PER_PAIR * (2 * plan.largest_size) ** 2
    return max(1, int((_SHARE_OF_A_DEVICE * room - _bytes(problem)) / per_run))


def device_bytes() -> int | None:
    """What JAX may use of one accelerator, if it says so. Free memory would vary between calls."""
    statistics: Any = getattr(usable_devices()[0], "memory_stats", dict)()
    return (statistics or {}).get("bytes_limit")


def _bytes_per_point(problem: Problem, function: Any) -> float:
    if not isinstance(traced := getattr(function, "func", None), Traced):
        return 0
    is_batched = problem.batched and function is problem.objective
    rows = jax.tree.leaves(traced.trace.shapes.example)[0].shape[0] if is_batched else 1
    return largest_array(traced.trace.closed) / rows


def _state_bytes(plan: Plan, problem: Problem) -> int:
    described = without_functions(problem) if problem.on_host else problem
    described = described.unchecked(n_objectives=problem.n_objectives or 2)
    return _bytes(kept_jit(_begin, (plan, described)).eval_shape(plan, described))


def _begin(plan: Plan, problem: Problem) -> PyTree:
    start = Start(Stream.from_key(0), jax.numpy.int32(0), 0.0)
    return plan.begin(start, ShapeEvaluator.of(problem))


def _bytes(tree: PyTree) -> int:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
