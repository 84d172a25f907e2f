"""Ask for points, evaluate them anywhere, and tell their values."""

import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxde._core import checks as check
from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.evaluation import Scores
from jaxde._problem.outputs import told_values
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.solve.evaluated import Evaluated, Reported
from jaxde.solve.host import ELSEWHERE, assess, host_precision
from jaxde.solve.request import checked_runs, chosen_algorithm
from jaxde.solve.result import Result
from jaxde.solve.stopping import stopping_rules
from jaxde.solve.trials import Trial, TrialQueue


class AskTell:
    """A run whose evaluations you make yourself.

    `ask` and `tell` work on whole generations, and give the result that `minimize` would. With
    `suggest` and `report`, any number of points may be out at once, and may come back in any order
    or never.

    Args:
        bounds: One (min, max) pair per variable, or any other form that `minimize` takes.
        key: The seed of the random numbers, as an integer or a JAX key.
        algorithm: The method and its settings. The default is `Auto()`, without derivatives.
        max_evals: The most evaluations to make. The default is 10,000 per variable.
        target: Stop when a value is at most this.
        x0: A point to put into the first population, or several along a leading axis.
        integrality: Which variables take only whole values, as booleans shaped like the bounds.
        constrained: Whether `tell` will also be given each point's constraint violation.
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
        bounds: Any,
        *,
        key: Any = 0,
        algorithm: Optimizer | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        x0: Any = None,
        integrality: Any = None,
        constrained: bool = False,
        xtol: float | None = None,
        history: Any = False,
        state: State | None = None,
    ) -> None:
        constraints = [ELSEWHERE] if check.flag("constrained", constrained) else []
        self.problem = Problem(ELSEWHERE, bounds, integrality=integrality, constraints=constraints)
        self._space = self.problem.space
        self.algorithm = chosen_algorithm(algorithm, state)
        self._x64 = host_precision(self.problem, state and state.best.x.dtype)
        reported, known = (None, None) if state is None else (state.reported, state.known)
        options = {"key": key, "max_evals": max_evals, "x0": x0, "history": history}
        with search_settings(self._x64):
            if state is not None and reported is not None:
                state, options = _without_reported(state, options)
            rules = stopping_rules(self.problem, target, None, xtol, None)
            self._runs = runs = checked_runs(
                self.problem, self.algorithm, rules, state=state, **options
            )
            if runs.shape:
                raise ValueError(f"AskTell makes one run, but the state holds {runs.shape[0]}.")
            if reported is not None and state is None:
                self._runs = runs = runs.replace(setup=runs.setup.replace(x0=reported.x0))
            start = runs.setup if runs.resumed is None else assess(runs.search, runs.resumed)
            self._queue = TrialQueue(runs.search, start, reported and reported.evaluated, known)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._queue.done

    @property
    def remaining(self) -> int:
        """How many more trials the budget can pay for, if all that are out come back."""
        return self._queue.remaining

    @property
    def result(self) -> Result:
        """The result so far. It and its `state` hold every value that has come in."""
        if not self._queue.evaluations:
            raise RuntimeError("There is no result until a value has been told or reported.")
        with search_settings(self._x64):
            result, unabsorbed = self._runs.result(self._queue.run), self._queue.unabsorbed()
            known = self._queue.host.known()
            if unabsorbed is None:
                return result.replace(state=result.state.replace(known=known))
            state = self._queue.state().replace(planned_evals=self._runs.planned_evals)
        x0 = jax.device_get(self._runs.setup.x0) if state.nit < 0 else None
        reported = Reported(unabsorbed.points, *unabsorbed.scores, x0)
        return result.replace(state=state.replace(reported=reported, known=known))

    def ask(self) -> PyTree:
        """Return the next points, as NumPy arrays with a leading axis. They stay until `tell`."""
        self._require_running()
        x = self._space.decode(self._queue.missing().copy())
        return self.problem.bounds.layout.unflatten(x)

    def tell(self, values: ArrayLike, violations: ArrayLike | None = None) -> None:
        """Give the values of the points from `ask`.

        Args:
            values: One number per point; NaN for an evaluation that failed.
            violations: For a constrained run, one number per point: 0 or less if it is feasible.
        """
        self._require_running()
        points = self._queue.missing()
        scores = self._scores(("values", values), ("violations", violations), (len(points),))
        with search_settings(self._x64):
            self._queue.complete_batch(Evaluated(points, scores))

    def suggest(self) -> Trial:
        """Return one more point to evaluate, as `trial.x`, however many others are still out.

        Trials that never come back cost nothing, so this does not stop at the budget. To spend no
        evaluation in vain, suggest only while `remaining` is positive.
        """
        self._require_running()
        with search_settings(self._x64):
            trial = self._queue.suggest(may_repeat=True)
        assert trial is not None
        return trial

    def report(self, trial: Trial, value: ArrayLike, violation: ArrayLike | None = None) -> None:
        """Give the value of a trial from `suggest`, at any time, even after the run has ended.

        Args:
            trial: A trial that has not been reported yet.
            value: One number; NaN for an evaluation that failed.
            violation: For a constrained run, one number: 0 or less if the point is feasible.
        """
        check.instance("trial", trial, Trial, "run.suggest()")
        self._queue.require_out(trial)
        scores = self._scores(("value", value), ("violation", violation), ())
        with search_settings(self._x64):
            counts = self._queue.report(trial, Evaluated(trial.search_point[None], scores))
        if not counts:
            warnings.warn(
                f"Trial {trial.number} is not recorded, because the budget is spent. Suggest only "
                "while run.remaining is positive.",
                stacklevel=2,
            )

    def _scores(
        self, values: tuple[str, object], violations: tuple[str, object], shape: tuple[int, ...]
    ) -> Scores:
        if (violations[1] is not None) != bool(self.problem.constraints):
            raise ValueError(f"Give {violations[0]} if, and only if, the run has constrained=True.")
        value = told_values(*values, shape).reshape(-1)
        if violations[1] is None:
            return Scores(value)
        signed = told_values(*violations, shape).reshape(-1)
        return Scores(value, np.maximum(signed, 0), signed[:, None])

    def _require_running(self) -> None:
        if self.done:
            raise RuntimeError(f"The run has ended. {self.result.message}")


def _without_reported(state: State, options: dict[str, Any]) -> tuple[State | None, dict[str, Any]]:
    """The state to go on from. If its first population is not whole, the run begins again."""
    if state.nit >= 0:
        return state.replace(reported=None), options
    if options["x0"] is not None:
        raise ValueError("Give x0 or state, not both: a state already has its population.")
    return None, {
        "key": jax.random.wrap_key_data(jax.numpy.array(state.stream.key), impl="threefry2x32"),
        "max_evals": int(state.max_evals) if options["max_evals"] is None else options["max_evals"],
        "x0": None,
        "history": options["history"] if state.record is None else np.asarray(state.record.marks),
    }
