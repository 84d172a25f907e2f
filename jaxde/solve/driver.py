"""The two ways to carry out a checked request: inside a trace, or driven from Python."""

import contextlib
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxde._core.interruption import attach_partial_result, passing_on_ctrl_c, uninterrupted
from jaxde._core.pytree import is_traced
from jaxde._core.state import State
from jaxde.solve.control import Control
from jaxde.solve.engines import CompiledEngine
from jaxde.solve.host_pool import HostPool
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Run
from jaxde.solve.origin import Origin
from jaxde.solve.pool import Pool, pool_for
from jaxde.solve.request import Runs
from jaxde.solve.result import Result, best_run
from jaxde.solve.rounding import judged
from jaxde.solve.signs import signed
from jaxde.solve.stopping import Status


def is_tracing() -> bool:
    """Whether this call is under `jit` or the like, where even a constant becomes a tracer."""
    return is_traced(jax.device_put(np.int32(0)))


def drive(runs: Runs, control: Control, origin: Origin | None) -> Result:
    """Drive the runs from Python if they have an origin and that is possible, else trace them."""
    if origin is not None and not is_traced(runs):
        count, stepwise = math.prod(runs.shape), control.callback is not None
        with contextlib.ExitStack() as stack:
            if runs.given.on_host:
                return _Driver(runs, control, origin, HostPool(runs, control)).result()
            budget = int(np.asarray(runs.setup.max_evals))
            engine = CompiledEngine(
                runs.search, count, budget, runs.batch_size, stepwise, control.in_study
            )
            stack.callback(engine.close)
            pool = pool_for(engine, count, stepwise, runs.search.rules.can_end_early)
            if _fill(runs, pool, engine):
                return _Driver(runs, control, origin, pool, engine).result()
    control.refuse_in_a_trace()
    # A host objective's arguments may be objects that jit cannot take.
    if runs.given.on_host:
        return _trace(runs)
    return kept_jit(_trace, runs.search)(runs.replace(given=None))


@dataclasses.dataclass
class _Driver:
    """Runs in a pool, from their start to the result or to the exception that carries it."""

    runs: Runs
    control: Control
    origin: Origin
    pool: Pool | HostPool
    engine: CompiledEngine | None = None

    def result(self) -> Result:
        runs, pool, engine = self.runs, self.pool, self.engine
        is_narrow = runs.search.problem.space.dtype == np.float32
        retiring = math.prod(runs.shape) > 1 and runs.search.rules.can_end_early
        try:
            if isinstance(pool, HostPool):
                self.control.bar.spent = pool.spent
                pool.begin()
            first = pool.first_values() if is_narrow and runs.resumed is None else None
            retiring = retiring and engine is not None and engine.width > 1
            with passing_on_ctrl_c():
                reason = self.control.drive(pool, retiring, self._so_far, self._save)
            ended = self._stop(reason)
            assert ended is not None
            self._save()
            if runs.search.plan.finishes and engine is not None:
                ended = engine.finish(ended)
            if is_narrow:
                ended = judged(runs.search, first, ended, runs.data_is_cut)
        except BaseException as error:
            with uninterrupted():
                self._hand_over(error)
            raise
        result = self.control.judged(self._report(ended))
        self.origin.leave_out_what_has_changed(runs.given)
        if isinstance(pool, HostPool) and runs.given.constraints and runs.given.n_objectives == 1:
            return self._with_logged_violations(result, pool)
        return result

    def _with_logged_violations(self, result: Result, pool: HostPool) -> Result:
        if not np.all(result.nfev):
            return result
        with self.control.settings.applied():
            return result.replace(violations=pool.violations.at(result._x, result.violation))

    def _stop(self, reason: Status) -> Run | None:
        """End the runs that go on, for this reason."""
        if isinstance(self.pool, HostPool):
            self.pool.close()
        if (runs := self.pool.runs()) is None:
            return None
        status = np.where(runs.status == Status.RUNNING, np.int32(reason), runs.status)
        return runs.replace(status=status)

    def _hand_over(self, error: BaseException) -> None:
        """Put the run so far on an exception. A second fault must not hide the first."""
        attach_partial_result(error, None, "")
        with contextlib.suppress(Exception):
            ended = self._stop(Status.INTERRUPTED)
            if ended is not None and np.any(ended.state.nfev):
                self.origin.leave_out_what_has_changed(self.runs.given)
                result = self._report(ended)
                attach_partial_result(error, self.control.present(result), summary(result))
                self._save()

    def _so_far(self) -> Result:
        runs = self.pool.runs()
        assert runs is not None
        return self._report(runs)

    def _save(self) -> None:
        if self.control.checkpoint is None:
            return
        if not isinstance(self.pool, HostPool):
            self.control.checkpoint.save(self._so_far().state, {})
        elif (saved := self.pool.to_save()) is not None:
            state = saved[0].replace(planned_evals=self.runs.planned_evals)
            self.control.checkpoint.save(signed(self.runs.given, state), saved[1])

    def _report(self, block: Run) -> Result:
        runs = self.runs
        if not runs.shape:
            block = jax.tree.map(lambda array: array[0, ...], block)
        with np.errstate(invalid="ignore"):
            result = runs.result(block)
        state = result.state
        if isinstance(self.pool, HostPool) and not runs.shape:
            state = self.pool.lone_state().replace(planned_evals=runs.planned_evals)
            state = signed(runs.given, state)
        return result.replace(state=state.with_origin(self.origin))


def summary(result: Result) -> str:
    """A sentence on the best point of a result in host memory."""
    spent = f"{int(np.sum(result.nfev)):,} evaluations"
    if result.state.members.objectives is not None:
        return f"The search for the front had made {spent}."
    result = best_run(result)
    flaw = f", which breaks the constraints by {result.violation:g}" if result.violation else ""
    with np.printoptions(threshold=30):
        return f"After {spent}, the best value was {result.fun:g}, at x = {result.x}{flaw}."


def _fill(runs: Runs, pool: Pool, engine: CompiledEngine) -> bool:
    """Start every run; false if the objective turns out to close over a tracer."""
    if runs.resumed is not None:
        states = runs.resumed
        if not runs.shape:
            states = jax.tree.map(lambda array: np.asarray(array)[None], states)
        pool.restore(engine.assess(states))
        return True
    for positions in pool.groups(np.arange(math.prod(runs.shape))):
        numbers = None if runs.numbers is None else np.asarray(runs.numbers)[positions]
        block = engine.begin(runs.setup, numbers)
        if is_traced(block):
            return False
        pool.add(positions, block)
    return True


def _trace(runs: Runs) -> Result:
    search = runs.search

    def solve(lane: tuple[Int[Array, ""] | None, State | None]) -> Result:
        number, resumed = lane
        if resumed is None:
            begun = search.begin(runs.setup.for_run(number))
        else:
            begun = search.assess(jax.tree.map(jnp.asarray, resumed))
        run = search.finish(search.complete(begun))
        if run.state.best.x.dtype == np.float32:
            first = begun.state.members.scores if resumed is None else None
            run = judged(search, first, run, runs.data_is_cut)
        return runs.result(run)

    lanes = runs.numbers, runs.resumed
    if runs.shape and runs.batch_size is not None and runs.batch_size < runs.shape[0]:
        return jax.lax.map(solve, lanes, batch_size=runs.batch_size)
    return jax.vmap(solve)(lanes) if runs.shape else solve(lanes)
