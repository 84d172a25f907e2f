"""One run. It starts on the host, and moves to the compiled loop once that is known to be safe."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxde._core.random import Stream
from jaxde.compat._algorithm import Draws, SciPyDE, in_cube
from jaxde.compat._compiled import Compiled, agree
from jaxde.compat._cube import Cube
from jaxde.compat._functions import Functions
from jaxde.compat._population import Population, Tolerance
from jaxde.operators.mutation import Strategy, mutate
from jaxde.solve import engines
from jaxde.solve.kept import kept_jit
from jaxde.solve.stopping import Status

# Ctrl-C is noticed between segments of the compiled loop.
_SEGMENT_SECONDS, _GROWTH = 0.2, 32
# A plain call may be slow: one with a JAX loop in it compiles every time.
_PLAIN_CALLS, _PLAIN_SECONDS = 16, 0.2


@dataclasses.dataclass
class Search:
    """A run in progress.

    Attributes:
        strategy: The user's own `strategy(candidate, population)`, or None for the algorithm's.
        may_compile: Whether compiling is still to be tried.
        is_stepwise: Whether Python is to see every generation.
    """

    algorithm: SciPyDE
    strategy: Callable[[int, np.ndarray], Any] | None
    cube: Cube
    functions: Functions
    tolerance: Tolerance
    may_compile: bool
    is_stepwise: bool
    compiled: Compiled | None = None
    nit: int = 0
    converged: bool = False

    def place(self, units: np.ndarray, seed: np.ndarray) -> None:
        """Take the first population, whose members rank last until they are evaluated."""
        unknown = np.full(len(units), np.inf)
        self.population = Population(units, unknown, unknown, _first_stream(seed))
        self._under_way = 0, units

    def start(self) -> None:
        """Evaluate the first population."""
        self._snapshot = self.functions.snapshot() if self.may_compile else None
        self.may_compile = self._snapshot is not None
        self._base = Strategy.parse(self.algorithm.strategy).base
        self._steps = _GROWTH
        self._draw = kept_jit(_draw, (self.algorithm, self.population.x), static_argnums=2)
        # A burst computes all its generations, however few of them are asked for.
        self._in_bursts = not self.is_stepwise and engines.usable_devices()[0].platform != "cpu"
        self._evaluate_members()

    def advance(self, most: int) -> None:
        """Make at least one generation, and at most `most`."""
        if self.compiled is None:
            self._host_generation()
            self.nit += 1
            self.converged = bool(self.tolerance.is_met(self.population.value))
            return
        began, steps, functions = time.monotonic(), min(most, self._steps), self.functions
        state = self.population.as_state(bool(functions.constraints))
        problem = self.compiled, self.algorithm, self.cube
        advance = kept_jit(Compiled.advance, problem, static_argnums=6)
        run = advance(*problem, self.tolerance, state, steps, self._in_bursts)
        state, self.converged = jax.device_get(run.state), bool(run.status == Status.STOPPED)
        self.population.load(state)
        self.nit += int(state.nit)
        feasible = state.memory if functions.constraints else state.nfev
        functions.calls += int(state.nit if functions.vectorized else feasible)
        growth = _SEGMENT_SECONDS / max(time.monotonic() - began, _SEGMENT_SECONDS / _GROWTH)
        self._steps = max(1, int(steps * growth))

    def confirm(self) -> bool:
        """Whether plain calls agree at the best point. If not, evaluate the members on the host."""
        compiled, functions = self.compiled, self.functions
        if compiled is None:
            return True
        x, calls = self.cube.decode(self.population.best[None]), functions.calls
        violation = functions.violations(x)
        agrees = agree(compiled.violations(x), violation, self._usual_violations)
        if agrees and violation == 0:
            agrees = agree(compiled.values(x), functions.values(x, here=True), self._usual_values)
        functions.calls = calls  # That call has no effect, and is no part of the search.
        if not agrees:
            self.compiled = None
            self._evaluate_members()
        return agrees

    def notice_changes(self) -> None:
        """Go back to the host if anything that the functions read has changed since the trace."""
        if self.compiled is not None and self.functions.snapshot() != self._snapshot:
            self.compiled = None

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective at rows of the user's variables, by the quickest way that is open."""
        if self.compiled is None:
            return self.functions.values(x)
        self.functions.calls += len(x)
        return self.compiled.values(x)

    def result(self, message: str, success: bool) -> OptimizeResult:
        """The run as it stands, with the best member first."""
        result = self._members(message, success)
        if self.functions.constraints:
            excesses = self.functions.excesses(result["x"].copy())
            if self.population.violation.min() == 0:
                # On an active constraint, compiled and plain arithmetic may round to either side.
                excesses = [np.zeros_like(excess) for excess in excesses]
            report_constraints(result, excesses)
        return result

    def partial_result(self, message: str) -> OptimizeResult:
        """The run with the values that arrived before an exception. It calls no user's function."""
        (first, units), arrived = self._under_way, self.functions.arrived
        for row, (unit, x) in enumerate(zip(units, self.cube.decode(units), strict=True), first):
            if x.tobytes() in arrived:
                self.population.offer(row, unit, arrived[x.tobytes()], 0.0, promote=False)
        result = self._members(message, success=False)
        if self.functions.constraints:
            result["constr_violation"] = result["maxcv"] = self.population.violation.min()
            return result
        for point, value in arrived.items():  # Those of polishing belong to no member.
            if value < result["fun"]:
                result.update(x=np.frombuffer(point).copy(), fun=value)
        return result

    def _members(self, message: str, success: bool) -> OptimizeResult:
        rows = self.population.best_first()
        x, energies = self.cube.decode(self.population.x[rows]), self.population.value[rows]
        result: OptimizeResult = OptimizeResult()
        result.update(
            message=message,
            success=success,
            fun=energies[0],
            x=x[0].copy(),
            nit=self.nit,
            nfev=self.functions.calls,
            population=x,
            population_energies=energies,
            compiled=self.compiled is not None,
        )
        return result

    def _evaluate_members(self) -> None:
        units, stream = self.population.x, self.population.stream
        self.population = Population(units, *self._scores(0, units), stream)
        self._under_way = 0, units[:0]

    def _scores(self, first: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and violations for the rows from `first` on. Only feasible points get a value."""
        self.functions.arrived.clear()
        self._under_way = first, units
        x = self.cube.decode(units)
        violation = self.functions.violations(x)
        if not (self.may_compile or self.functions.constraints):
            return self.values(x), violation
        value, rows = np.full(len(x), np.inf), np.flatnonzero(violation == 0)
        if self.may_compile and len(rows):
            self.may_compile = False
            done = len(rows) if self.functions.vectorized else 1
            value[rows[:done]] = self.functions.values(x[rows[:done]], here=True)
            rows = rows[self._try_compiling(x, rows, done, value, violation) :]
        value[rows] = self.values(x[rows])
        return value, violation

    def _try_compiling(
        self, x: np.ndarray, rows: np.ndarray, done: int, value: np.ndarray, violation: np.ndarray
    ) -> int:
        """Evaluate more of the feasible `rows` by plain calls, and return how many are done.

        These are evaluations of the search, and also the test of whether a trace can stand in.
        """
        functions = self.functions
        is_unchanged = functions.snapshot() == self._snapshot
        if not (compiled := is_unchanged and Compiled.of(functions, self.cube.dim)):
            return done
        deadline = time.monotonic() + _PLAIN_SECONDS
        while done < min(len(rows), _PLAIN_CALLS) and time.monotonic() < deadline:
            (value[rows[done]],) = functions.values(x[[rows[done]]], here=True)
            done += 1
        tested, first = rows[:done], slice(_PLAIN_CALLS)
        traced = compiled.values(x[tested])
        self._usual_values, self._usual_violations = value, violation
        if (
            functions.snapshot() == self._snapshot
            and agree(traced, value[tested], value)
            and agree(compiled.violations(x[first]), violation[first], violation)
        ):
            # The last digits must not depend on how many plain calls there was time for.
            self.compiled, value[tested] = compiled, traced
        return done

    def _host_generation(self) -> None:
        population = self.population
        population.stream, draws = self._draw(self.algorithm, population.stream, population.x.shape)
        draws = Draws._make(map(np.asarray, draws))._replace(F=float(draws.F))
        size = len(population.x)
        width = 1 if self.algorithm.is_sequential else size
        for first in range(0, size, width):
            trials = self._trials(slice(first, first + width), draws)
            values, violations = self._scores(first, trials)
            for row, offer in enumerate(zip(trials, values, violations, strict=True), first):
                population.offer(row, *offer, promote=self.algorithm.is_sequential)
            self._under_way = 0, trials[:0]

    def _trials(self, rows: slice, draws: Draws) -> np.ndarray:
        population = self.population
        if self.strategy is not None:
            population.promote_best()
            x = self.cube.decode(population.x)
            points = [_own_trial(self.strategy, row, x.copy()) for row in range(len(x))[rows]]
            return in_cube(self.cube.encode(np.array(points)), draws.spare[rows])
        current, donors = population.x[rows], list(population.x[draws.donors[rows].T])
        best: Any = population.best[None].repeat(len(current), axis=0)
        mutant = mutate(self._base, current, best, donors, draws.F)  # type: ignore[arg-type]
        return np.where(draws.from_mutant[rows], in_cube(mutant, draws.spare[rows]), current)


def _own_trial(strategy: Callable[..., Any], row: int, x: np.ndarray) -> np.ndarray:
    trial = np.asarray(strategy(row, x), float)
    if trial.shape != x.shape[1:]:
        raise RuntimeError(
            f"strategy(candidate, population, rng) must return one point of shape "
            f"{x.shape[1:]}, not {trial.shape}."
        )
    return trial


def report_constraints(result: OptimizeResult, excesses: list[np.ndarray]) -> None:
    """Fill in the fields that SciPy adds for a constrained problem."""
    worst = np.concatenate(excesses).max()
    result.update(constr=excesses, constr_violation=worst, maxcv=worst)


@jax.jit
def _first_stream(seed: jax.Array) -> Stream:
    return Stream.from_key(jax.random.wrap_key_data(seed, impl="threefry2x32"))


def _draw(algorithm: SciPyDE, stream: Stream, shape: tuple[int, int]) -> tuple[Stream, Draws]:
    return stream.advance(), algorithm.draw(shape, stream.sampler())
