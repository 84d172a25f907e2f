"""Moving a block of runs forward with compiled loops."""

import contextvars
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde._core.random import run_keys
from jaxde._core.settings import Settings
from jaxde._core.state import State, default_budget
from jaxde._jax.compiling import (
    ON_ONE_CORE,
    QUICKLY,
    REPEATABLY,
    Compilations,
    Option,
    compiler_options,
)
from jaxde._problem.effort import elements_per_member
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import traced_problem
from jaxde.algorithms import Method, Optimizer
from jaxde.algorithms.generation import PopulationMethod
from jaxde.algorithms.plan import Context, Plan
from jaxde.plans import Auto
from jaxde.solve.apart import Answers, Apart, described, suits_apart
from jaxde.solve.devices import usable_cores, usable_devices
from jaxde.solve.iteration import BURST
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Run, Search, Setup, running_phases
from jaxde.solve.memory import runs_that_fit

# Coordinates in a block. On a CPU the block must stay in a core's cache; a sequential generation
# touches a few rows at a time, so it can take more. An accelerator wants one wide batch.
_CPU_BLOCK, _CPU_SEQUENTIAL_BLOCK, _ACCELERATOR_BLOCK = 2**14, 2**17, 2**29
# That of an accelerator that does not say how much memory it has.
_CAUTIOUS_BLOCK = 2**26
_MOST_CPU_LANES, _WIDER_IF_APART = 32, 4
# Array elements per generation of a block. Below the first, an accelerator waits for its launches
# however few lanes are left. Above the second, a read by the host costs little beside it.
_LEAST_ELEMENTS_TO_NARROW, _MOST_ELEMENTS_FOR_BURSTS = 2**23, 2**30
# Array elements per generation of a lone run, below which waking another core costs more time.
_LEAST_ELEMENTS_TO_SPLIT = 2**19
# Each width is compiled on its own, so they lie far apart.
_NARROWING, _LEAST_LANES = 4, 2

# Called with the shapes of a block when `_begin` is traced, which shows that the search is new.
_on_new_search: contextvars.ContextVar[Callable[[Search, Run], None]] = contextvars.ContextVar(
    "listener"
)


def batch_size_for(algorithm: Optimizer, problem: Problem) -> int:
    """The runs that suit one device side by side. On an accelerator it is a limit."""
    if usable_devices()[0].platform == "cpu":
        return _cpu_batch_size(algorithm, algorithm.population_size(problem.dim) * problem.dim)
    plan = algorithm.plan(Context(problem, default_budget(None, problem.dim)))
    return _accelerator_batch_size(plan, traced_problem(problem, plan.first_size))


def _accelerator_batch_size(plan: Plan, problem: Problem) -> int:
    fitting = runs_that_fit(plan, problem)
    block = _ACCELERATOR_BLOCK if math.isfinite(fitting) else _CAUTIOUS_BLOCK
    return int(min(max(1, block // (plan.largest_size * problem.dim)), fitting))


def _cpu_batch_size(algorithm: Optimizer | Plan, coordinates: int) -> int:
    # Runs that keep changing phases would spend most of their time waiting for each other.
    if isinstance(algorithm, Auto) or (isinstance(algorithm, Plan) and algorithm.cycles):
        return 1
    methods = jax.tree.leaves(algorithm, is_leaf=lambda node: isinstance(node, Method))
    is_sequential = all(m.is_sequential for m in methods if isinstance(m, PopulationMethod))
    is_sequential &= any(isinstance(method, PopulationMethod) for method in methods)
    block = _CPU_SEQUENTIAL_BLOCK if is_sequential else _CPU_BLOCK
    return min(max(1, block // coordinates), _MOST_CPU_LANES)


def _stepped_batch_size(search: Search, fused: int) -> int:
    """A call from Python costs more than a block that is too large for the cache does."""
    return fused if search.plan.cycles else min(_WIDER_IF_APART * fused, _MOST_CPU_LANES)


def _even_batch_size(runs: int, usual: int) -> int:
    """The size near the usual one that leaves the fewest lanes empty; of those, the widest."""
    if usual == 1 or runs <= usual:
        return min(runs, usual)
    sizes = range(usual // 2 + 1, min(2 * usual + 1, _MOST_CPU_LANES) + 1)
    return min(sizes, key=lambda size: (-runs % size, -size))


class _Loop(NamedTuple):
    """What a compiled loop depends on, beside the search."""

    mesh: Mesh | None
    phases: tuple[int, ...]
    lanes: int
    in_bursts: bool
    donates: bool


class CompiledEngine:
    """Runs blocks on all local devices through `shard_map`, or on all cores of one CPU device.

    Attributes:
        width: The lanes of a full block, on all devices together.
        widths: That width, then the smaller ones to which a block may be cut.
        threads: How many blocks run at once.
        on_accelerator: Whether the device has a memory of its own. If so, `advance` uses up the
            block that it is given.
        burst: `advance` should be asked for a multiple of this many iterations.
        is_wide: Whether a block holds many more runs than suit a core's cache.
    """

    def __init__(
        self,
        search: Search,
        runs: int,
        max_evals: int,
        batch_size: int | None,
        stepwise: bool,
        in_study: bool,
    ) -> None:
        # Data that the user has spread over devices stays where it is, and all runs share it.
        is_spread = _is_spread_over_devices(search.problem)
        devices = usable_devices() if runs > 1 and not is_spread else usable_devices()[:1]
        self._platform = devices[0].platform
        self.on_accelerator = self._platform != "cpu"
        # XLA's own threads gain little on kernels this small; independent blocks gain a lot.
        on_one_cpu = len(devices) == 1 and not self.on_accelerator and not is_spread
        self.threads = usable_cores() if on_one_cpu else 1
        per_member = elements_per_member(search.problem)
        # With blocks every core is busy, so XLA is told not to split kernels among them.
        is_light = search.plan.largest_size * per_member < _LEAST_ELEMENTS_TO_SPLIT
        on_one_core = runs > 1 or batch_size is not None or is_light
        groups, blocks = search.groups(), runs
        if in_study and batch_size is not None:
            # A study gives each core a cell, and does not repeat a call. Its choice ignores the
            # number of runs, so that adding runs does not change it.
            wide = batch_size if self.on_accelerator else _stepped_batch_size(search, batch_size)
            blocks = 1 if self.on_accelerator else math.ceil(_MOST_CPU_LANES / wide)
        is_apart = len(devices) == 1 and not is_spread
        is_apart = is_apart and suits_apart(search.problem, len(groups), blocks * max_evals)
        if is_apart and in_study and batch_size is not None:
            batch_size = math.ceil(runs / math.ceil(runs / wide))
        self._stepwise = stepwise
        if batch_size is None:
            share = math.ceil(runs / (len(devices) * self.threads))
            if self.on_accelerator:
                usual = _accelerator_batch_size(search.plan, search.problem) if share > 1 else 1
                batch_size = math.ceil(share / math.ceil(share / usual))
            else:
                usual = _cpu_batch_size(search.plan, search.plan.first_size * search.problem.dim)
                batch_size = _even_batch_size(share, usual)
        self.width = batch_size * len(devices)
        # A call from Python per phase would take longer than the short phases of a lone run.
        is_grouped = batch_size == 1 and search.plan.cycles and not is_apart
        self._programs = groups if is_grouped else [(number,) for number in range(len(groups))]
        self.is_wide = self.on_accelerator or batch_size > _MOST_CPU_LANES
        self.widths, self.burst = [self.width], 1
        if self.is_wide:
            per_lane = search.plan.first_size * per_member
            self.widths = [lanes * len(devices) for lanes in _narrower(batch_size, per_lane)]
            is_small = batch_size * per_lane <= _MOST_ELEMENTS_FOR_BURSTS
            in_bursts = self.on_accelerator and is_small and not (stepwise or is_apart)
            self.burst = BURST if in_bursts else 1
        self._mesh = Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
        shared = None if self._mesh is None else NamedSharding(self._mesh, PartitionSpec())
        self._lanes = (
            None if self._mesh is None else NamedSharding(self._mesh, PartitionSpec("runs"))
        )
        search = search if is_spread else jax.device_put(search, shared)
        self._search = search.replace(problem=described(search.problem)) if is_apart else search
        self._looping = self._search.replace(plan=search.plan.for_loop())
        self._waves: dict[int, int] = {}
        self._later: dict[tuple[int, ...], Callable[[], None]] = {}
        self._compilations = Compilations(1 if is_spread else usable_cores())
        self._begin, self._advance, self._finish = (
            self._apart(search, batch_size, on_one_core) if is_apart else self._fused(on_one_core)
        )

    def begin(self, setup: Setup, numbers: np.ndarray | None) -> Run:
        settings = Settings.current()
        keys = None if numbers is None else run_keys(setup.key, numbers)
        token = _on_new_search.set(functools.partial(self._compile_ahead, setup, settings))
        try:
            return self._begin(self._mesh, self._search, setup, keys)
        finally:
            _on_new_search.reset(token)

    def assess(self, states: State) -> Run:
        return self._blockwise(kept_jit(_assess, self._looping), states)

    def finish(self, runs: Run) -> Run:
        """Let the plan improve on all runs, once they have ended."""
        return self._blockwise(functools.partial(self._finish, None), runs)

    def advance(self, block: Run, steps: int) -> Run:
        """Make about `steps` iterations. A phase is compiled when a run first reaches it."""
        block = self._placed(block)
        if self._stepwise:
            return self._one_step_each(block)
        before = np.array(block.state.nit)
        while steps > 0 and len(phases := running_phases(block)):
            # Runs wait for each other at the end of a phase, so that they share the next.
            block = self._in_phase(block, phases[0], before + np.int32(steps))
            after = np.array(block.state.nit)
            steps, before = steps - int((after - before).max()), after
        return block

    def close(self) -> None:
        """End the work in the background."""
        self._compilations.close()

    def _options(self, for_a_cpu: tuple[Option, ...]) -> tuple[Option, ...]:
        return {"cpu": for_a_cpu, "gpu": REPEATABLY}.get(self._platform, ())

    def _apart(self, search: Search, lanes: int, on_one_core: bool) -> Sequence[Any]:
        """`_begin`, `_advance` and `_finish`, compiled without the problem's functions."""
        options = self._options(ON_ONE_CORE * on_one_core + QUICKLY)
        answers = Answers(search.problem, options, lanes, search.plan.largest_size)
        options = self._options(ON_ONE_CORE + QUICKLY)
        return [Apart(function, answers, options) for function in (_begin, _advance, _finish)]

    def _fused(self, on_one_core: bool) -> Sequence[Any]:
        """`_begin`, `_advance` and `_finish`, compiled with the problem's functions."""
        # A plan of several methods has many small kernels, and would wait too long for them.
        options = self._options(ON_ONE_CORE * on_one_core + QUICKLY * self._looping.plan.has_parts)
        jit = functools.partial(kept_jit, problem=self._looping, static_argnums=0)
        donated = ("block",) * self.on_accelerator
        return [
            jit(_begin, compiler_options=compiler_options(self._options(QUICKLY))),
            jit(_advance, compiler_options=compiler_options(options), donate_argnames=donated),
            jit(_finish, compiler_options=compiler_options(self._options(()))),
        ]

    def _blockwise(self, function: Callable[[Search, Any], Run], lanes: State | Run) -> Run:
        """Apply a function to all runs, of which an accelerator holds one block at a time."""
        runs = len(jax.tree.leaves(lanes)[0])
        if not self.on_accelerator or runs <= self.width:
            return jax.device_get(function(self._search, lanes))

        def outcome(first: int) -> Run:
            rows = np.minimum(np.arange(first, first + self.width), runs - 1)
            block = jax.tree.map(lambda array: array[rows], lanes)
            return jax.device_get(function(self._search, block))

        blocks = map(outcome, range(0, runs, self.width))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:runs], *blocks)

    def _placed(self, block: Run) -> Run:
        if isinstance(block.status, np.ndarray) and self._lanes is not None:
            return jax.device_put(block, self._lanes)
        return block

    def _one_step_each(self, block: Run) -> Run:
        until = np.asarray(block.state.nit) + np.int32(1)
        for phase in running_phases(block):
            block = self._in_phase(block, phase, until)
        return block

    def _loop(self, phase: int, lanes: int) -> _Loop:
        donates = self.on_accelerator and not isinstance(self._advance, Apart)
        return _Loop(self._mesh, self._programs[phase], lanes, self.burst > 1, donates)

    def _in_phase(self, block: Run, phase: int, until: np.ndarray) -> Run:
        loop = self._loop(phase, len(until))
        self._compile_up_to(self._waves.get(phase, 0))
        changed = self._compilations.call(self._advance, loop, self._looping, block, until)
        before, structure = jax.tree.flatten(block)
        block = jax.tree.unflatten(structure, [changed.get(*leaf) for leaf in enumerate(before)])
        np.asarray(block.status)  # Reading it waits for the call, and is needed next in any case.
        return block

    def _compile_ahead(self, setup: Setup, settings: Settings, search: Search, shapes: Run) -> None:
        """Compile the loops while the first population is compiled, and the first loop runs."""
        # Arrays on several devices would not be placed as those of the call are.
        if self._mesh is not None:
            return
        self._waves = search.waves(int(np.asarray(setup.max_evals)))
        ahead = functools.partial(self._compilations.ahead, settings, self._advance)
        for phase in self._waves:
            given = self._loop(phase, self.width), self._looping, shapes, shapes.state.nit
            self._later[self._programs[phase]] = functools.partial(ahead, *given)
        self._compile_up_to(0)

    def _compile_up_to(self, wave: int) -> None:
        for phase, own in self._waves.items():
            if own <= wave and (ahead := self._later.pop(self._programs[phase], None)):
                ahead()


def _narrower(lanes: int, elements_per_lane: float) -> list[int]:
    """The lanes of a block, then those of ever narrower ones for as long as they are faster."""
    widths = [lanes]
    while widths[-1] > _LEAST_LANES and widths[-1] * elements_per_lane > _LEAST_ELEMENTS_TO_NARROW:
        widths.append(max(math.ceil(widths[-1] / _NARROWING), _LEAST_LANES))
    return widths


def _is_spread_over_devices(problem: Problem) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array))
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return has_mesh or any(len(array.sharding.device_set) > 1 for array in arrays)


def _begin(mesh: Mesh | None, search: Search, setup: Setup, keys: jax.Array | None) -> Run:
    def begin(shared: tuple[Search, Setup], key: jax.Array | None) -> Run:
        search, setup = shared
        return search.begin(setup if key is None else setup.replace(key=key))

    block = over_lanes(begin, mesh)((search, setup), keys)
    if listener := _on_new_search.get(None):
        shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), block)
        listener(search, shapes)
    return block


def _assess(search: Search, states: State) -> Run:
    return over_lanes(Search.assess)(search, states)


def _finish(_: None, search: Search, runs: Run) -> Run:
    return over_lanes(Search.finish)(search, runs)


def _advance(loop: _Loop, search: Search, block: Run, until: np.ndarray) -> dict[int, jax.Array]:
    """The leaves of the block that change, by their numbers. Returning an array costs a copy."""

    def advance(search: Search, lane: tuple[Run, jax.Array]) -> dict[int, jax.Array]:
        run, until = lane
        if len(loop.phases) > 1 or loop.lanes == 1:
            after = search.advance_alone(run, loop.phases, until, loop.in_bursts)
        else:
            after = search.advance(run, loop.phases[0], until, loop.in_bursts)
        pairs = enumerate(zip(jax.tree.leaves(run), jax.tree.leaves(after), strict=True))
        return {number: new for number, (old, new) in pairs if new is not old or loop.donates}

    return over_lanes(advance, loop.mesh)(search, (block, until))


def over_lanes(function: Callable[[Any, Any], Any], mesh: Mesh | None = None) -> Any:
    """Map `function(shared, lane)` over the leading axis of its second argument."""

    def local(shared: Any, lanes: Any) -> Any:
        leaves = jax.tree.leaves(lanes)
        if leaves and len(leaves[0]) > 1:
            return jax.vmap(function, (None, 0))(shared, lanes)
        # Without vmap a lone run keeps its branches, and skips the one that it does not take.
        outcome = function(shared, jax.tree.map(lambda array: array[0], lanes))
        return jax.tree.map(lambda array: array[None], outcome)

    if mesh is None:
        return local
    specs = (PartitionSpec(), PartitionSpec("runs"))
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
