"""Ask for points, evaluate them anywhere, and tell their values."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxde._core import checks as check
from jaxde._core.interruption import uninterrupted
from jaxde._core.members import Members
from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.evaluation import Scores
from jaxde._problem.guess import bounds_for, with_guess
from jaxde._problem.labels import aligned, labels_of
from jaxde._problem.outputs import told_values, told_vectors
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.solve.devices import host_device
from jaxde.solve.evaluated import Evaluated
from jaxde.solve.front import make_front
from jaxde.solve.host import ELSEWHERE, assess
from jaxde.solve.origin import GOAL, Origin
from jaxde.solve.pareto import front_method
from jaxde.solve.precision import asked_for
from jaxde.solve.request import checked_runs, chosen_algorithm
from jaxde.solve.rounding import judged
from jaxde.solve.stopping import stopping_rules
from jaxde.solve.trials import Trial, TrialQueue


class AskTell:
    """A run whose evaluations you make yourself.

    `ask` and `tell` work on whole generations. Without constraints, they give the result that
    `minimize` would. With `suggest` and `report`, any number of points may be out at once, and may
    come back in any order or never. `add` takes points that were evaluated elsewhere.

    Args:
        bounds: One (min, max) pair per variable, or any other form that `minimize` takes.
        key: The seed of the random numbers, as an integer or a JAX key.
        algorithm: The method and its settings. The default is `Auto()`, without derivatives.
        max_evals: The most evaluations to make. Without it, the limit is 10,000 per variable, and
            `Auto` may stop sooner once independent searches agree.
        target: Stop when a value is at most this.
        x0: A point to start from, as for `minimize`. It is needed if a bound is missing.
        integrality: Which variables take only whole values, as booleans shaped like the bounds.
        constrained: Whether `tell` will also be given each point's constraint violation.
        n_objectives: How many values each point has. With several, the run searches as `pareto`
            does, and its result is a `Front`.
        stochastic: Whether the values are noisy. The default then asks for some points many times.
        xtol: Stop when the population spans at most this share of every variable's range.
        history: Whether to record the best value along the run. It may also be the number of
            records, or a list of the evaluation counts at which to make them.
        state: Continue from `result.state` or from `load_state(...)`.

    Attributes:
        algorithm: The algorithm in use.
        problem: The bounds as a `Problem`, which `load_state` takes.

    Example:
        >>> run = AskTell([(-5, 5)] * 2, max_evals=2000)
        >>> while not run.done:
        ...     points = run.ask()
        ...     run.tell(((points - 1) ** 2).sum(axis=1))
        >>> bool(run.result.fun < 1e-6)
        True
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        key: Any = 0,
        algorithm: Optimizer | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        x0: Any = None,
        integrality: Any = None,
        constrained: bool = False,
        n_objectives: int = 1,
        stochastic: bool = False,
        xtol: float | None = None,
        history: Any = False,
        state: State | None = None,
    ) -> None:
        constraints = [ELSEWHERE] if check.flag("constrained", constrained) else []
        bounds = bounds_for(bounds, x0)
        problem = Problem(
            ELSEWHERE,
            bounds,
            integrality=integrality,
            constraints=constraints,
            stochastic=stochastic,
            n_objectives=check.count("n_objectives", n_objectives),
        )
        if n_objectives > 1:
            algorithm = front_method(algorithm)
            if target is not None or xtol is not None or history is not False:
                raise ValueError("target, xtol and history need a single objective.")
        self.problem, x0 = with_guess(problem, x0, resumes=state is not None)
        self.algorithm = chosen_algorithm(algorithm, state)
        self._origin = Origin.of(self.problem, chosen_algorithm(algorithm, None))
        self._origin.add(**{GOAL: "the minimum"})
        before = None if state is None else state._origin
        if before is not None and (change := before.difference(self._origin, only_of_values=True)):
            raise ValueError(f"The state belongs to another problem: {change}.")
        problem = asked_for(self.problem, None, state)
        self._space, self._x64 = (
            problem.space,
            problem.bounds.flat_lower.dtype == np.float64 or None,
        )
        options = {"key": key, "max_evals": max_evals, "x0": x0, "history": history}
        with self._searching():
            rules = stopping_rules(problem, target, None, xtol, None)
            self._runs = runs = checked_runs(problem, self.algorithm, rules, state=state, **options)
            if runs.shape:
                raise ValueError(f"AskTell makes one run, but the state holds {runs.shape[0]}.")
            start = runs.setup if runs.resumed is None else assess(runs.search, runs.resumed)
            earlier = runs.reported and runs.reported.evaluated
            self._queue = TrialQueue(runs.search, start, earlier, runs.known)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._settled().done

    @property
    def remaining(self) -> int:
        """How many more trials the budget can pay for, if all that are out come back."""
        return self._settled().remaining

    @property
    def result(self) -> Any:
        """The `Result` or `Front` so far. It and its `state` hold every value that has come in."""
        queue, runs = self._queue, self._runs
        with self._searching():
            if (log := queue.known(is_whole=True)) is None and not queue.evaluations:
                raise RuntimeError("There is no result until a value has been told or reported.")
            run, state = queue.run(), queue.saved_state()
            if queue.done and queue.first_values is not None:
                run = judged(runs.search, queue.first_values, run, False)
            result = runs.result(run.replace(state=run.state.replace(known=log)))
            state = state.replace(planned_evals=runs.planned_evals).with_origin(self._origin)
            if self.problem.n_objectives == 1:
                return result.replace(state=state)
            front = make_front(self._space, result.replace(state=_with_reported(state)))
        return front.unchecked(_result=front._result.unchecked(state=state))

    def ask(self) -> PyTree:
        """Return the next points, as NumPy arrays with a leading axis. They stay until `tell`."""
        self._require_running()
        x, self._queue.is_held = self._asked().copy(), True
        if not self._space.is_plain:
            with self._searching():
                x = self._space.decode(x)
        return self.problem.bounds.layout.unflatten(x)

    def tell(self, values: ArrayLike, violations: ArrayLike | None = None) -> None:
        """Give the values of the points from `ask`.

        Args:
            values: One number per point, or a row for several objectives; NaN for a failure.
            violations: For a constrained run, one number per point: 0 or less if it is feasible.
        """
        self._require_running()
        points = self._asked()
        scores = self._scores(("values", values), ("violations", violations), (len(points),))
        with self._searching(), uninterrupted():
            self._queue.take(Evaluated(points, scores), range(len(points)))

    def suggest(self) -> Trial:
        """Return one more point to evaluate, as `trial.x`, however many others are still out.

        Trials that never come back cost nothing, so this does not stop at the budget. To spend no
        evaluation in vain, suggest only while `remaining` is positive.
        """
        self._require_running()
        with self._searching():
            trial = self._queue.suggest(may_repeat=True)
        assert trial is not None
        return trial

    def report(self, trial: Trial, value: ArrayLike, violation: ArrayLike | None = None) -> None:
        """Give the value of a trial from `suggest`, at any time, even after the run has ended.

        Args:
            trial: A trial that has not been reported yet.
            value: One number, or one per objective; NaN for an evaluation that failed.
            violation: For a constrained run, one number: 0 or less if the point is feasible.
        """
        check.instance("trial", trial, Trial, "run.suggest()")
        self._queue.require_out(trial)
        scores = self._scores(("value", value), ("violation", violation), ())
        with self._searching(), uninterrupted():
            counts = self._queue.report(trial, Evaluated(trial.search_point[None], scores))
        if not counts:
            warnings.warn(
                f"Trial {trial.number} is not recorded, because the budget is spent. Suggest only "
                "while run.remaining is positive.",
                stacklevel=2,
            )

    def add(self, x: Any, value: ArrayLike, violation: ArrayLike | None = None) -> None:
        """Give a point that was evaluated elsewhere. It costs nothing of the budget.

        The result may be this point. It takes the place of a point that the method would have asked
        for. A method that needs its own points, as CMA-ES does, takes it only at its start.

        Args:
            x: One point within the bounds, in their structure.
            value: Its value, as for `report`.
            violation: For a constrained run, its violation.
        """
        scores = self._scores(("value", value), ("violation", violation), ())
        with self._searching(), uninterrupted():
            layout, whole = self.problem.bounds.layout, self.problem.integrality
            flat = layout.point("x", x)
            point = self._space.located("x", flat[None])
            if whole is not None and np.any(broken := whole & (flat != np.round(flat))):
                raise ValueError(f"{layout.describe(int(broken.argmax()))} must be a whole number.")
            point = np.asarray(self._space.box.clip(point.astype(self._space.dtype)))
            self._queue.add(Evaluated(point, scores))

    def _settled(self) -> TrialQueue:
        """The queue. Added points wait until now, so that the best of them come first."""
        if self._queue.has_added:
            with self._searching(), uninterrupted():
                self._queue.settle()
        return self._queue

    def _searching(self) -> contextlib.AbstractContextManager[None]:
        return search_settings(self._x64, host_device())

    def _asked(self) -> np.ndarray:
        points, affordable = self._queue.missing(), self._queue.budget - self._queue.evaluations
        return points if len(points) <= affordable else points[:affordable]

    def _scores(
        self, values: tuple[str, object], violations: tuple[str, object], shape: tuple[int, ...]
    ) -> Scores:
        if (violations[1] is not None) != bool(self.problem.constraints):
            raise ValueError(f"Give {violations[0]} if, and only if, the run has constrained=True.")
        value: np.ndarray
        if (count := self.problem.n_objectives or 1) == 1:
            value = told_values(*values, shape).reshape(-1)
        else:
            value = told_vectors(*values, shape, count).reshape(-1, count)
        if violations[1] is None:
            return Scores(value)
        labels = labels_of(values[1])[: len(shape)]
        matched = aligned(*violations, labels) if labels else violations[1]
        signed = told_values(violations[0], matched, shape).reshape(-1)
        return Scores(value, np.maximum(signed, 0), signed[:, None])

    def _require_running(self) -> None:
        if self.done:
            raise RuntimeError(f"The run has ended. {self.result.message}")


def _with_reported(state: State) -> State:
    """A state whose members are followed by the points that no generation has taken in yet."""
    if state.reported is None:
        return state
    points, (values, violation, _), _ = state.reported.evaluated
    new = Members(points, values.max(axis=1), violation, objectives=values)
    if state.nit < 0:
        return state.replace(members=new)
    both = jax.tree.map(lambda *arrays: np.concatenate(arrays), state.members.plain(), new)
    return state.replace(members=both)
