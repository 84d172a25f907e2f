"""Calling a search's compiled replays from Python."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxde._core.packing import Packed
from jaxde._jax.compiling import ON_ONE_CORE, QUICKLY, compile_together, compiler_options
from jaxde.solve.devices import usable_cores, usable_devices
from jaxde.solve.kept import kept_jit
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
            # A mesh is meant for the user's own computations, and may hold other devices.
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
        # Waking XLA's other threads would take longer than one iteration does.
        options = ON_ONE_CORE + QUICKLY * self._search.plan.has_parts if is_cpu else ()
        self._packed_search = jax.device_put(Packed.of(self._search))
        self._compiled = kept_jit(
            replay,
            self._packed_search,
            static_argnames=("phase", "limits"),
            compiler_options=compiler_options(options),
        )


def _zeros(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(shape.shape, shape.dtype)
