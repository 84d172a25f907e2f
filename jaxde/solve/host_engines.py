"""Moving runs forward from Python, for objectives outside JAX."""

import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait

import jax
import numpy as np
from jaxtyping import Array, Float, Key

from jaxde._core.settings import Settings
from jaxde._core.state import State
from jaxde._problem.callables import host_part
from jaxde._problem.evaluation import Scores, evaluate_on_host
from jaxde._problem.violations import ViolationLog
from jaxde.solve.control import Control
from jaxde.solve.engines import Interrupted
from jaxde.solve.evaluated import Evaluated, Reported, joined
from jaxde.solve.host import HostRun, assess
from jaxde.solve.loop import Run, Search, Setup
from jaxde.solve.stopping import Status
from jaxde.solve.trials import Trial, TrialQueue

_MOST_WAITING_THREADS, _SEGMENT_SECONDS = 1024, 0.05


class HostEngine:
    """Runs one run at a time, and evaluates whole batches.

    Attributes:
        violations: What the constraints returned at the best points.
        known: The discrete points that the run had evaluated before it was resumed.
    """

    width = threads = 1

    def __init__(self, search: Search, control: Control) -> None:
        self._search, self._space, self._journal = search, search.problem.space, control.journal
        self._settings = control.settings.changes_from(Settings.current())
        self._host = host_part(search.problem.objective)
        self.violations = ViolationLog(search.problem)
        self.known: Reported | None = None
        # A run that ends early would have waited for phases that it never comes to.
        self._compiles_ahead = not (search.rules.can_end_early or control.can_end_early)
        self._latest: HostRun | None = None
        # Each only waits for one call on the user's executor, and ends with this engine.
        self._waiters = ThreadPoolExecutor(_MOST_WAITING_THREADS)
        # The runs under way, by the block that was last returned for each.
        self._under_way: dict[int, tuple[Run, HostRun | TrialQueue]] = {}

    def begin(self, setup: Setup, numbers: np.ndarray | None) -> Run:
        setup = setup.for_run(None if numbers is None else numbers[0])
        return self._next_block(self._start(setup), 1)

    def assess(self, states: State) -> Run:
        return jax.vmap(functools.partial(assess, self._search))(states)

    def advance(self, block: Run, steps: int) -> Run:
        if block.status[0] != Status.RUNNING:
            return block
        if id(block) in self._under_way:
            return self._next_block(self._under_way.pop(id(block))[1], steps)
        return self._next_block(self._start(jax.tree.map(lambda array: array[0], block)), steps)

    def with_known(self, state: State) -> State:
        """The state of the only run, with the discrete points that it has evaluated."""
        return state.replace(known=self.known if self._latest is None else self._latest.known())

    def _start(self, start: Setup | Run) -> HostRun | TrialQueue:
        return HostRun(self._search, start, self.known)

    def _next_block(self, work: HostRun | TrialQueue, steps: int) -> Run:
        """Make some iterations, but return soon: the time limit and saving wait for it."""
        self._latest = host = work if isinstance(work, HostRun) else work.host
        end = time.monotonic() + _SEGMENT_SECONDS
        try:
            if self._compiles_ahead and host.run is not None:
                self._compiles_ahead = False
                host.compile_ahead()
            for _ in range(steps):
                self._iterate(work)
                if time.monotonic() > end or work.status != Status.RUNNING:
                    break
        except KeyboardInterrupt:
            if host.run is None:
                raise
            raise Interrupted(_as_block(work.run)) from None
        block = _as_block(work.run)
        self._under_way[id(block)] = block, work
        return block

    def _iterate(self, host: HostRun | TrialQueue) -> None:
        assert isinstance(host, HostRun)
        before = host.iterations
        while host.iterations == before and host.request is not None:
            is_plain = self._journal is None
            host.answer(self._scores(*host.points()) if is_plain else self._journaled(host))

    def _scores(self, points: Float[np.ndarray, "n dim"], keys: Key[Array, " n"] | None) -> Scores:
        x = self._space.decode(points)
        with self._settings.applied():
            return evaluate_on_host(self._search.problem, x, keys, self.violations)

    def _submit(self, points: np.ndarray, keys: Array | None) -> Future[Scores]:
        searching = Settings.current()

        def scores() -> Scores:
            with searching.applied():
                return self._scores(points, keys)

        return self._waiters.submit(scores)

    def _journaled(self, host: HostRun) -> Scores:
        """The scores of a batch: recalled from the journal, or evaluated and written to it."""
        assert self._journal is not None
        (points, keys), entries, found = host.points(), self._journal.entries, {}
        for index in reversed(range(len(entries))):
            same = np.flatnonzero(host.are_same(points, entries[index].points[0])).tolist()
            if free := [row for row in same if row not in found]:
                found[free[-1]] = entries.pop(index)
        missing = np.array([row for row in range(len(points)) if row not in found], int)
        for rows, scores in self._as_they_end(missing, points, keys):
            self._journal.add(evaluated := Evaluated(points[rows], scores))
            found |= dict(zip(rows, evaluated.rows(), strict=True))
        whole = joined([found[row] for row in range(len(points))])
        assert whole is not None
        return whole.scores

    def _as_they_end(
        self, rows: np.ndarray, points: np.ndarray, keys: Array | None
    ) -> Iterator[tuple[np.ndarray, Scores]]:
        problem = self._search.problem
        size = (problem.chunk_size or len(points)) if problem.batched else 1
        calls = [rows[first : first + size] for first in range(0, len(rows), size)]
        arguments = [(points[call], None if keys is None else keys[call]) for call in calls]
        if self._host is None or self._host.executor is None:
            for call, given in zip(calls, arguments, strict=True):
                yield call, self._scores(*given)
            return
        futures = {self._submit(*given): call for call, given in zip(calls, arguments, strict=True)}
        for future in as_completed(futures):
            yield futures[future], future.result()


class AsynchronousEngine(HostEngine):
    """Gives each worker a new point as soon as it is free."""

    def __init__(self, search: Search, control: Control) -> None:
        if search.problem.n_objectives != 1:
            raise ValueError("asynchronous=True needs a single objective.")
        super().__init__(search, control)
        self._futures: dict[TrialQueue, dict[Future[Scores], Trial]] = {}

    def _start(self, start: Setup | Run) -> TrialQueue:
        earlier = None
        if self._journal is not None and self._futures:
            raise ValueError("An asynchronous run with a checkpoint must be a single run.")
        if self._journal is not None:
            earlier, self._journal.entries = joined(self._journal.entries), []
        return TrialQueue(self._search, start, earlier, self.known)

    def _iterate(self, queue: HostRun | TrialQueue) -> None:
        assert isinstance(queue, TrialQueue)
        before, futures = queue.host.iterations, self._futures.setdefault(queue, {})
        # At the end, the calls that are under way are waited for, so that they count.
        while (queue.host.iterations == before and not queue.done) or (queue.done and futures):
            self._fill(queue, futures)
            for future in wait(futures, return_when=FIRST_COMPLETED).done:
                trial = futures.pop(future)
                evaluated = Evaluated(trial.search_point[None], future.result())
                if self._journal is not None:
                    self._journal.add(evaluated)
                queue.report(trial, evaluated)
        self._fill(queue, futures)

    def _fill(self, queue: TrialQueue, futures: dict[Future[Scores], Trial]) -> None:
        assert self._host is not None
        while len(futures) < self._host.workers and queue.remaining and (trial := queue.suggest()):
            keys = None if trial.key is None else trial.key[None]
            futures[self._submit(trial.search_point[None], keys)] = trial


def _as_block(run: Run | None) -> Run:
    return jax.tree.map(lambda array: np.asarray(array)[None], run)


def host_engine(search: Search, control: Control) -> HostEngine:
    """The engine for a host objective, whose functions are called under the control's settings."""
    host = host_part(search.problem.objective)
    kind: Callable[..., HostEngine] = (
        AsynchronousEngine if host and host.asynchronous else HostEngine
    )
    return kind(search, control)
