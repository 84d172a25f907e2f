"""Computing chunks on a Dask cluster. Workers send rows back; only this process writes files."""

import contextlib
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING

from jaxde._core.settings import Settings
from jaxde.study import _worker
from jaxde.study._compute import Failure, Outcome
from jaxde.study._input import StudyError
from jaxde.study._plan import Chunk, Machine

if TYPE_CHECKING:
    from distributed import Client, Future

# Tasks submitted beyond what the workers can run, so that adaptive clusters see the demand.
_BACKLOG = 64
_FETCH_SECONDS = 5


@contextlib.contextmanager
def connect(scheduler: object) -> Iterator["Cluster"]:
    """Use an address, a cluster or a client. A user's own client is left open."""
    try:
        import distributed
    except ImportError:
        raise StudyError('A scheduler needs Dask: pip install "jaxde[dask]".') from None
    if isinstance(scheduler, distributed.Client):
        with contextlib.closing(Cluster(scheduler)) as cluster:
            yield cluster
        return
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise StudyError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client, contextlib.closing(Cluster(client)) as cluster:
        yield cluster


class Cluster:
    """A Dask client whose workers compute under the caller's JAX settings."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._settings = Settings.current()
        self._in_flight: dict[Future, Chunk] = {}

    def close(self) -> None:
        """Take back the work that has not ended. Dask cannot stop a chunk that has begun."""
        while self._in_flight:
            self._in_flight.popitem()[0].release()

    def arrived(self) -> Iterator[tuple[Chunk, Outcome]]:
        """After Ctrl-C, cancel the rest and give the outcomes that were not taken yet."""
        ended = {
            each: chunk for each, chunk in self._in_flight.items() if each.status == "finished"
        }
        self._in_flight = {each: c for each, c in self._in_flight.items() if each not in ended}
        self.close()
        self._in_flight = ended
        for future, chunk in ended.items():
            # Without a limit, the rows of a worker that has died since would be waited for.
            with contextlib.suppress(Exception):
                yield chunk, future.result(_FETCH_SECONDS)[0]

    def machine(self) -> Machine:
        """What one of the workers computes with. It waits until there is one."""
        with _reporting_a_lost_scheduler():
            return self._submit(_worker.machine).result()

    def outcomes(
        self, chunks: list[Chunk], memory_limit: int, is_wanted: Callable[[Chunk], bool]
    ) -> Generator[tuple[Chunk, Outcome], None, None]:
        """Give each chunk's outcome once, as it arrives.

        Dask reruns what a lost worker held, but in the end gives up on all of it, though one chunk
        is to blame. So each such chunk is tried alone before it fails, and its cell waits for that.
        """
        suspects: dict[str, Chunk] = {}

        def is_ready(chunk: Chunk) -> bool:
            return is_wanted(chunk) and chunk.cell.id not in suspects

        while chunks := list(filter(is_wanted, chunks)):
            left = {id(chunk): chunk for chunk in chunks}
            for chunk, outcome, killed in self._results(chunks, memory_limit, is_ready):
                if killed:
                    suspects[chunk.cell.id] = chunk
                else:
                    yield left.pop(id(chunk)), outcome
            for suspect in suspects.values():
                for chunk, outcome, _ in self._results([suspect], memory_limit, is_wanted):
                    yield left.pop(id(chunk)), outcome
            suspects.clear()
            chunks = list(left.values())

    def _results(
        self, chunks: list[Chunk], memory_limit: int, is_wanted: Callable[[Chunk], bool]
    ) -> Generator[tuple[Chunk, Outcome, bool], None, None]:
        """Give the outcomes of the chunks while they are wanted, and whether workers died."""
        import distributed

        in_flight = self._in_flight
        completed = distributed.as_completed(loop=self._client.loop)

        def collect(room: int) -> Iterator[tuple[Chunk, Outcome, bool]]:
            while len(in_flight) > room:
                future = next(completed)
                if (chunk := in_flight.get(future)) is None:
                    continue
                try:
                    (outcome, messages), killed = future.result(), False
                except distributed.KilledWorker as error:
                    outcome, messages, killed = Failure.of(error), [], True
                for message in messages:
                    warnings.warn(message, stacklevel=1)
                yield chunk, outcome, killed
                del in_flight[future]
                # Each further chunk of a cell that kills workers would kill some more.
                for unwanted in [each for each in in_flight if not is_wanted(in_flight[each])]:
                    del in_flight[unwanted]
                    unwanted.cancel()

        with _reporting_a_lost_scheduler():
            for chunk in filter(is_wanted, chunks):
                try:
                    task = _worker.Task.of(chunk, memory_limit)
                except Exception as error:
                    yield chunk, Failure.of(error), False
                    continue
                future = self._submit(_worker.compute, task)
                in_flight[future] = chunk
                completed.add(future)
                yield from collect(_BACKLOG + 2 * sum(self._client.nthreads().values()))
            yield from collect(0)

    def _submit(self, function: Callable[..., object], *arguments: object) -> "Future":
        key = f"jaxde-{uuid.uuid4().hex}"
        return self._client.submit(function, self._settings, *arguments, key=key)


@contextlib.contextmanager
def _reporting_a_lost_scheduler() -> Iterator[None]:
    import distributed

    try:
        yield
    except (OSError, distributed.client.ClosedClientError, distributed.CancelledError) as error:
        raise StudyError(
            f"The Dask scheduler was lost or cancelled the work ({error}). The runs stored so far "
            "are kept; run the study again to go on."
        ) from error
