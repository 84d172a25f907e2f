"""Checking what the user asks for. `minimize` and `AskTell` share it."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxde._core import checks as check
from jaxde._core.caller import caller_level
from jaxde._core.history import history_marks
from jaxde._core.pytree import Node, is_traced, named, static
from jaxde._core.random import Stream, as_key
from jaxde._core.state import UNLIMITED, State, default_budget
from jaxde._problem.evaluator import ShapeEvaluator
from jaxde._problem.narrowing import data_is_cut
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import traced_function, traced_problem
from jaxde.algorithms import Method, Optimizer
from jaxde.algorithms.plan import Context
from jaxde.plans import Auto
from jaxde.plans.auto import confirmed
from jaxde.plans.polish import polished
from jaxde.solve.evaluated import Reported
from jaxde.solve.host import without_functions
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Run, Search, Setup
from jaxde.solve.memory import require_room
from jaxde.solve.migrations import optimizer_for
from jaxde.solve.own_code import traced_code
from jaxde.solve.queueing import queued
from jaxde.solve.recording import read_record, require_same_names
from jaxde.solve.result import Result, make_result
from jaxde.solve.resuming import begun_again, resumable
from jaxde.solve.signs import signed, signed_rule
from jaxde.solve.stopping import StoppingRules


class Runs(Node):
    """Runs to make. They start from `setup`, or go on from `resumed`.

    Attributes:
        given: The problem as the user gave it.
        numbers: The runs' numbers, or None for the key's own run.
        planned_evals: What the states are to remember of their plan.
        batch_size: How many runs may go side by side.
        reported: The values that a lone host run has had beyond its last whole iteration.
        known: The points that it has evaluated.
        data_is_cut: Whether float32 loses digits of the problem's data that matter.
    """

    search: Search
    given: Problem
    setup: Setup
    numbers: Int[Array, " runs"] | None
    resumed: State | None
    planned_evals: int | None = static()
    batch_size: int | None = static()
    reported: Reported | None = None
    known: Reported | None = None
    data_is_cut: Any = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the result."""
        return _shape(self.numbers if self.resumed is None else self.resumed.nfev)

    def result(self, run: Run) -> Result:
        """Report a run, or runs with a leading axis."""
        run = run.replace(state=run.state.replace(planned_evals=self.planned_evals))
        return make_result(self.search.problem, self.search.rules, run)


def chosen_algorithm(algorithm: Optimizer | None, state: State | None) -> Optimizer:
    """The algorithm that is given, or else the default."""
    algorithm = Auto() if algorithm is None else algorithm
    check.instance("algorithm", algorithm, Optimizer, "jaxde.DE()")
    if state is None:
        return algorithm
    check.instance("state", state, State, "result.state")
    return optimizer_for(algorithm, state.rows, state.planned_evals)


def checked_runs(
    problem: Problem,
    algorithm: Optimizer,
    rules: StoppingRules,
    *,
    key: ArrayLike,
    max_evals: ArrayLike | None,
    x0: object,
    history: object,
    state: State | None,
    runs: int | Sequence[int] | None = None,
    polish: bool | int = False,
    batch_size: int | None = None,
    from_python: bool = True,
    record: object = None,
) -> Runs:
    """Check `minimize`'s arguments against each other, and plan the search."""
    dim, reported, known, resumes = problem.dim, None, None, state is not None
    may_stop = max_evals is None
    measures = {name: signed_rule(problem, each) for name, each in read_record(record).items()}
    history = True if measures and (history is None or history is False) else history
    if state is not None and x0 is not None:
        raise ValueError("Give x0 or state, not both: a state already has its population.")
    state = None if state is None else signed(problem, state)
    stored = None if state is None else named(state)
    if state is not None and problem.on_host and from_python:
        known = state.known  # Several runs keep their trials too.
    if state is not None and problem.on_host and from_python and not np.shape(state.nfev):
        reported, known, state = state.reported, state.known, state.replace(reported=None)
        if state.nit < 0 and runs is None:
            may_stop = may_stop and int(state.max_evals) == default_budget(None, dim)
            (key, max_evals, history), state = begun_again(state, max_evals, history), None
    batch_size = None if batch_size is None else check.count("batch_size", batch_size)
    problem.space.check_precision()
    budget = algorithm.checked_budget(default_budget(max_evals, dim, state), dim)
    planned = algorithm.planned_evals(budget, dim) if state is None else state.planned_evals
    context = Context(problem, planned or UNLIMITED, stepwise=problem.on_host, stored=stored)
    may_stop = may_stop and rules.gap is None and rules.xtol is None
    context = context.replace(has_xtol=rules.xtol is not None, has_x0=x0 is not None)
    plan = algorithm.plan(context.replace(may_stop=may_stop))
    is_lone_point = isinstance(algorithm, Method) and plan.largest_size == 1
    if rules.xtol is not None and is_lone_point and not algorithm.ends_at_convergence:  # type: ignore[attr-defined]
        raise ValueError("xtol measures the spread of a population, but this method has none.")
    points = None if resumes else problem.space.seeds(x0, algorithm.most_x0(dim))
    if points is not None and not is_traced(budget) and len(points) > budget:  # type: ignore[operator]
        raise ValueError(f"x0 has {len(points)} points, but max_evals is only {budget}.")
    if state is None:
        points = points if reported is None else reported.x0
        count = _count(runs) if from_python else min(_count(runs), batch_size or math.inf)
        require_room(plan, problem, int(count), _slots(history))
    setup = Setup(as_key(key), budget, points, history_marks(history, budget))
    whole = polished(plan, polish, problem, budget)
    checked = confirmed(whole, algorithm, context)
    search = Search(checked or whole, problem, rules).replace(measures=measures)
    search = queued(search)
    search, numbers = search.replace(own_code=traced_code(search, setup)), _numbers(runs)
    if state is not None:
        state = resumable(state, algorithm, plan, problem, budget, numbers)
        state = state.replace(belief=None) if checked is None else checked.adopted(state)
        require_same_names(measures, state)
        _check_history(history, setup, state)
        is_default = isinstance(key, int) and key == 0
        is_comparable = np.ndim(state.nfev) == len(_shape(numbers))
        if not is_default and is_comparable and _has_other_key(key, numbers, state):
            message = "key is not used: the state goes on with its own random numbers."
            warnings.warn(message, stacklevel=caller_level())
        numbers = None
    return Runs(search, problem, setup, numbers, state, planned, batch_size, reported, known)


def with_traced_functions(runs: Runs) -> Runs:
    """The runs with the user's functions as they behave now, known by their traced programs."""
    search, rules = runs.search, runs.search.rules
    problem = traced_problem(search.problem, search.plan.first_size)
    if rules.stop is not None or search.measures:
        described = without_functions(problem) if problem.on_host else problem
        unstopped = Search(search.plan, described, StoppingRules())
        state = kept_jit(_first_state, unstopped).eval_shape(unstopped, runs.setup)
        if rules.stop is not None:
            rules = rules.replace(stop=traced_function(rules.stop, state))
        state = state.replace(record=None)
        measures = {name: traced_function(each, state) for name, each in search.measures.items()}
        search = search.replace(measures=dict(measures))
    is_cut = problem.space.dtype == np.float32 and data_is_cut(search.problem)
    return runs.replace(search=search.replace(problem=problem, rules=rules), data_is_cut=is_cut)


def _first_state(search: Search, setup: Setup) -> State:
    return search.begin(setup, ShapeEvaluator.of(search.problem)).state


def _shape(numbers: Array | None) -> tuple[int, ...]:
    return () if numbers is None else np.shape(numbers)


def _count(runs: Any) -> int:
    if runs is None or np.isscalar(runs) or getattr(runs, "ndim", 1) == 0:
        return 1 if runs is None else check.count("runs", runs)
    return len(runs)


def _slots(history: Any) -> int:
    is_count = isinstance(history, int | float | np.number) and not isinstance(history, bool)
    return check.count("history", history, 2) if is_count else 0


def _numbers(runs: int | Sequence[int] | None) -> Any:
    """The runs' numbers as an array, or None for the key's own run."""
    if runs is None or (isinstance(runs, jax.core.Tracer) and runs.ndim):
        return runs
    if np.ndim(runs) == 0:
        return np.arange(check.count("runs", runs), dtype=np.uint32)
    numbers = np.asarray(runs)
    is_whole = numbers.ndim == 1 and numbers.dtype.kind in "iu"
    if not is_whole or np.any(numbers != numbers.astype(np.uint32)):
        raise ValueError(f"runs must be a count or a list of run numbers from 0 up, not {runs!r}.")
    return numbers.astype(np.uint32)


def _check_history(history: Any, setup: Setup, state: State) -> None:
    if setup.marks is None:
        return
    if state.record is None:
        raise ValueError("The state has kept no history, so the rest of its run cannot have one.")
    own = state.record.marks
    if history is True or is_traced((own, setup.marks)):
        return
    if own.shape[-1] != len(setup.marks) or (np.ndim(history) and np.any(own != setup.marks)):
        warnings.warn(
            "history is not used: the state keeps the history it began with.",
            stacklevel=caller_level(),
        )


def holds_other_runs(state: State, key: ArrayLike, runs: int | Sequence[int] | None) -> bool:
    """Whether a state was made with another key or other runs."""
    is_other_shape = (_count(runs),) * (runs is not None) != np.shape(state.nfev)
    return is_other_shape or _has_other_key(key, _numbers(runs), state)


def _has_other_key(key: ArrayLike, numbers: Array | None, state: State) -> bool:
    key = as_key(key)
    if numbers is None:
        given = Stream.from_key(key).key
    else:
        given = jax.vmap(lambda n: Stream.from_key(jax.random.fold_in(key, n)).key)(numbers)
    return not is_traced((given, state)) and not np.array_equal(given, state.stream.key)
