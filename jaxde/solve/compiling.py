"""Compiling sooner: options for XLA, and threads that compile what a run will need next."""

import contextlib
import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxde._core.settings import Settings

# Tracing holds Python's lock, so more threads than this would only wait for each other.
_MOST_THREADS = 4

Option = tuple[str, Any]
# On a CPU these halve the time to compile, and make a large kernel about a tenth slower.
QUICKLY: tuple[Option, ...] = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
# Do not ask for 512-bit vectors: they are faster, but JAX 0.10 miscompiles SHADE with them.
ON_ONE_CORE: tuple[Option, ...] = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)


@functools.cache
def known_options(*options: Option) -> dict[str, Any]:
    """Those of these compiler options that this version of XLA has."""
    empty, known = jax.jit(lambda: None).lower(), {}
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if options:
            empty.compile(dict(options))
        return dict(options)
    for name, value in options:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            empty.compile({name: value})
            known[name] = value
    return known


class Compilations:
    """Lets each program be compiled once, by whichever thread comes to it first.

    A program is compiled ahead by a call that has nothing to do. No result depends on whether
    that call has been made.
    """

    def __init__(self, cores: int) -> None:
        self._threads = min(cores, _MOST_THREADS) if cores > 1 else 0
        self._executor: ThreadPoolExecutor | None = None
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._done: set[Hashable] = set()

    @contextlib.contextmanager
    def calling(self, program: Hashable) -> Iterator[None]:
        """Wait while another thread compiles this program."""
        if program not in self._done:
            with self._locks[program]:
                if program not in self._done:
                    yield
                    self._done.add(program)
                    return
        yield

    def ahead(self, idle_call: Callable[[], object], settings: Settings) -> None:
        """Make a call in the background. An error in it comes again with the real call."""
        if not self._threads:
            return

        def call() -> None:
            with settings.applied():
                idle_call()

        self._executor = self._executor or ThreadPoolExecutor(self._threads)
        self._executor.submit(call)

    def close(self) -> None:
        """Drop the calls that have not begun, and wait for the others."""
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)
