"""Calling a search's compiled replays from Python, in as little time as possible.

On a CPU, JAX hands a call to another thread and wakes the caller when it is done. That takes longer
than a whole generation of DE. The setting against it holds for the whole process, and is the user's
to choose. So replays run on a CPU client of their own, which computes in the calling thread. Its
arrays must not reach the user, whose JAX would not know that device.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxde._core.packing import Packed
from jaxde.solve.compiling import compile_together, jit_with, options_for
from jaxde.solve.devices import usable_cores, usable_devices
from jaxde.solve.loop import Search
from jaxde.solve.replay import Answer, Progress, Request, Signals, replay

_SIGNALS = len(Signals._fields)
# For a search's compiled function, the layouts of the runs and the phases that are compiled.
_compiled_ahead: weakref.WeakKeyDictionary[Any, set[Any]] = weakref.WeakKeyDictionary()


class Replayed:
    """What a replay has returned, with its `Signals` and the request's points read by Python.

    Attributes:
        wanted: The points that are to be evaluated.
    """

    def __init__(self, progress: Progress, request: Request | None) -> None:
        self.progress, self.request = progress, request
        signals = np.asarray(progress.words)[:_SIGNALS].tolist()
        self.status, self.phase, wanted, self.is_last = signals
        self.points = np.asarray(() if request is None else request.points)
        self.wanted = self.points[:wanted]


class Replayer:
    """`replay` for one search."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Replayed:
        """Takes the arguments of `replay` after the search."""
        if not jax.sharding.get_abstract_mesh().empty:
            # A mesh is meant for the user's own computations, and cannot hold that client's device.
            with jax.set_mesh(None):
                return self(*arguments)
        if self._compiled is None:
            self._prepare()
        return Replayed(*self._compiled(self._packed_search, *arguments))

    def compile_ahead(
        self,
        start: Progress,
        phases: list[int],
        answer_to: Callable[[Request], Answer],
        *arguments: Any,
    ) -> None:
        """Compile the replays of these phases on all cores. `arguments` follow the phase.

        It waits for them, since work in the background would disturb an objective that times code.
        """
        if len(phases) < 2 or usable_cores() < 2 or not jax.sharding.get_abstract_mesh().empty:
            return
        if self._compiled is None:
            self._prepare()
        done = _compiled_ahead.setdefault(self._compiled, set())
        if (key := (start.layout, *phases)) in done:
            return

        def programs() -> Iterator[jax.stages.Lowered]:
            for phase in phases:
                answers: list[Answer] = []
                # An error comes again if the run does reach this phase.
                with contextlib.suppress(Exception):
                    while True:
                        given = self._packed_search, start, answers, phase, *arguments
                        yield (lowered := self._compiled.lower(*given))
                        progress, request = jax.tree.map(_zeros, lowered.out_info)
                        if progress.unpacked()[1] is not None:
                            break
                        answers.append(answer_to(request))

        compile_together(programs())
        done.add(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayer, (self._search,)

    def _prepare(self) -> None:
        is_cpu = usable_devices()[0].platform == "cpu"
        place = _own_cpu() if is_cpu else None
        placed = {} if place is None else {"in_shardings": place, "out_shardings": place}
        # Waking XLA's other threads would take longer than one iteration does.
        options = options_for(self._search.plan, on_one_core=True) if is_cpu else ()
        self._packed_search = jax.device_put(Packed.of(self._search), place)
        self._compiled = jit_with(
            replay, options, self._packed_search, static_argnames=("phase", "limits"), **placed
        )


def _zeros(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(shape.shape, shape.dtype)


@functools.cache
def _own_cpu() -> jax.sharding.Sharding | None:
    """The place of an array on that client, or None if this version of JAX cannot make one."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return jax.device_put(np.zeros(1, np.float32), client.devices()[0]).sharding
    except Exception:
        return None
