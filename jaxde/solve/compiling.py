"""Compiling sooner: options for XLA, and threads that compile what a run will need next."""

import contextlib
import functools
import gc
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
from jaxtyping import PyTree

from jaxde._core.settings import Settings
from jaxde.algorithms.composite import Composite
from jaxde.algorithms.lsrtde import LSRTDE
from jaxde.algorithms.plan import Plan
from jaxde.solve.kept import kept_jit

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
_ON_ONE_CORE: tuple[Option, ...] = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)


def jit_with(
    function: Callable[..., Any],
    options: tuple[Option, ...],
    problem: PyTree = None,
    **settings: Any,
) -> Any:
    """`kept_jit` with those of these compiler options that this version of XLA has."""
    if jax.config.values.get("jax_disable_most_optimizations"):
        # The user has asked for even fewer optimizations.
        options = tuple(option for option in options if option != _FEW_OPTIMIZATIONS)
    return kept_jit(function, problem, compiler_options=_known(options) or None, **settings)


def options_for(plan: Plan, on_one_core: bool) -> tuple[Option, ...]:
    """How a plan's iterations are compiled for a CPU."""
    # A composite has many small kernels, and would wait too long for them. So would L-SRTDE. Other
    # named methods must not get those options: they round F differently, which changes the run.
    is_large = isinstance(plan, Composite) or type(getattr(plan, "method", None)) is LSRTDE
    return _ON_ONE_CORE * on_one_core + QUICKLY * is_large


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
    """Lets each program be compiled once, by whichever thread comes to it first.

    A program is compiled ahead by a call that has nothing to do. No result depends on whether
    that call has been made.
    """

    def __init__(self, cores: int) -> None:
        self._threads = _THREADS if cores > 1 else 0
        self._executor: ThreadPoolExecutor | None = None
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._tracing = threading.Lock()
        self._done: set[Hashable] = set()

    def call(self, program: Hashable, function: jax.stages.Wrapped, *args: object) -> Any:
        """Call a jitted function, but wait while another thread compiles this program."""
        if program not in self._done:
            with self._locks[program]:
                if program not in self._done:
                    if self._executor is not None:
                        # Traces that shared Python's lock would all end late, with XLA idle.
                        with self._tracing, _without_collections():
                            function.lower(*args)
                    outcome = function(*args)
                    self._done.add(program)
                    return outcome
        return function(*args)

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
