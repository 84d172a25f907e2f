"""Compiling sooner: options for XLA, and threads that compile what a run will need next."""

import contextlib
import functools
import gc
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxde._core.settings import Settings

# Programs are traced one after another, so more threads than this would only wait.
_THREADS = 4

Option = tuple[str, Any]
# At level 1, JAX 0.10 aborts the process on some kernels of two runs side by side.
_FEW_OPTIMIZATIONS: Option = ("xla_backend_optimization_level", 2)
# On a CPU these halve the time to compile, and make a large kernel about a tenth slower.
QUICKLY: tuple[Option, ...] = (
    ("xla_cpu_use_fusion_emitters", False),
    _FEW_OPTIMIZATIONS,
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
# Do not ask for 512-bit vectors: they are faster, but JAX 0.10 miscompiles SHADE with them.
ON_ONE_CORE: tuple[Option, ...] = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# On a GPU, XLA would time kernels that round differently, and might pick others in each process.
REPEATABLY: tuple[Option, ...] = (("xla_gpu_autotune_level", 0),)


def compiler_options(options: tuple[Option, ...]) -> dict[str, Any] | None:
    """Those of these options that this version of XLA has, as `jit` takes them."""
    if jax.config.values.get("jax_disable_most_optimizations"):
        # The user has asked for even fewer optimizations.
        options = tuple(option for option in options if option != _FEW_OPTIMIZATIONS)
    return _known(options) or None


@functools.cache
def _known(options: tuple[Option, ...]) -> dict[str, Any]:
    if not options:
        return {}
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        if rejected := [option for option in options if option[0] in str(error)]:
            return _known(tuple(option for option in options if option not in rejected))
        # The error names none of them, so each is tried on its own.
        alone = [option for option in options if len(options) > 1 and _known((option,))]
        return dict(alone)
    return dict(options)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes many objects and little garbage, which Python would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compile_together(programs: Iterable[jax.stages.Lowered]) -> None:
    """Compile each program in another thread while the next is traced, and wait for them all."""
    settings, executor = Settings.current(), ThreadPoolExecutor(_THREADS)

    def compile_one(program: jax.stages.Lowered) -> None:
        with settings.applied():
            program.compile()

    try:
        with _without_collections():
            wait([executor.submit(compile_one, program) for program in programs])
    finally:
        executor.shutdown(cancel_futures=True)


class Compilations:
    """Compiles programs ahead of their use, each by whichever thread comes to it first.

    A function is as `jit` makes it, but its `lower` may give a list of programs.
    """

    def __init__(self, cores: int) -> None:
        self._threads = _THREADS if cores > 1 else 0
        self._executor: ThreadPoolExecutor | None = None
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._tracing = threading.Lock()
        self._done: set[Hashable] = set()

    def call(self, function: Any, static: Hashable, *args: object) -> Any:
        """Call a function, but wait while another thread compiles it for `static`."""
        if self._executor is not None:
            self._compile(function, static, args)
        return function(static, *args)

    def ahead(self, settings: Settings, function: Any, static: Hashable, *args: object) -> None:
        """Compile in the background. An error in that comes again with the call."""

        def work() -> None:
            with settings.applied():
                self._compile(function, static, args)

        if self._threads:
            self._executor = self._executor or ThreadPoolExecutor(self._threads)
            self._executor.submit(work)

    def close(self) -> None:
        """Drop the work that has not begun, and wait for the rest."""
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)

    def _compile(self, function: Any, static: Hashable, args: tuple[object, ...]) -> None:
        with self._locks[static]:
            if static not in self._done:
                # Traces that shared Python's lock would all end late, with XLA idle.
                with self._tracing, _without_collections():
                    lowered = function.lower(static, *args)
                for program in lowered if isinstance(lowered, list) else [lowered]:
                    program.compile()
                self._done.add(static)
