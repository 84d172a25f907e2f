"""ARRDE: adaptive DE that alternates between restarts and refinements."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.branching import when
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import EVALS_PER_DIM, UNLIMITED, State
from jaxde.algorithms.method import Generations
from jaxde.algorithms.pbest import Parameters, PBestDE
from jaxde.algorithms.plan import Context, Optimizer
from jaxde.initializers import Initializer, LatinHypercube
from jaxde.operators import adaptation
from jaxde.operators.adaptation import Moments
from jaxde.operators.archive import Archive
from jaxde.operators.records import Reservoir, Trail, Visited
from jaxde.operators.selection import Trials

# The kinds of cycle, and the tolerance at which each one ends. The last one runs to the end.
_FIRST, _RESTART, _REFINEMENT, _LAST = range(4)
_TOLERANCES = (1e-8, 1e-4, 1e-6, 0.0)
_LAST_FROM = 0.9
_SLOTS = 6
# How many cycles' intervals and means are kept.
_CYCLES_KEPT = 32
# Keeps the draws in `arrange`, which is given no sampler, apart from the others of a generation.
_NEXT_CYCLE = 0xA22DE


class Past(NamedTuple):
    """What the finished cycles have left behind.

    Attributes:
        stored: A sample of the members with which they ended.
        best: The best of those members.
        visited: Where they ended.
        means: The means of F and CR that the first cycle and the refinements ended with.
        means_count: How many cycles have written to `means`.
        restarts: How many restarts have run in a row.
    """

    stored: Reservoir
    best: Members
    visited: Visited
    means: Parameters
    means_count: Int[Array, ""]
    restarts: Int[Array, ""]


class Memory(NamedTuple):
    """The fields of SHADE's memory, followed by those of the cycles.

    Attributes:
        cycle: The kind of the current cycle.
        restarting: Whether the next batch is a new population instead of trials.
        trail: The first cycle's successive best points.
        width: The sides of the box.
    """

    means: Parameters
    slot: Int[Array, ""]
    archive: Archive
    cycle: Int[Array, ""]
    restarting: Bool[Array, ""]
    trail: Trail
    past: Past
    width: Float[Array, " dim"]


class ARRDE(PBestDE):
    """Adaptive restart-refine differential evolution.

    The trials are those of `SHADE`, v = x + F (pbest - x) + F (r1 - r2), but the run is a series
    of cycles. A cycle ends when its population has converged, and that population is stored. The
    next cycle is a restart, from new points away from where the earlier cycles ended, or a
    refinement, from a mixture of stored members. A refinement follows a restart that found a
    better point, or several that did not. The last tenth of the budget is one refinement that
    includes the best stored point. With a share t < 0.9 of the budget spent, the population has

        final_pop_size + (pop_size - final_pop_size) (1 - t / 0.9)^r

    members, where r = 1.17 + 2.075 exp(-0.0567 D). It grows back to a quarter of `pop_size`, or
    2 D, for the last refinement. Set `max_evals` to what you mean to spend.

    The authors' library remembers every finished population. Arrays have a fixed size here, so a
    uniform sample of `pop_size` of their members is kept, with the locations and learned means of
    the latest 32 populations. If a refinement needs more members, both take the first population's
    successive best points. When those run out they are repeated here, whereas the authors first
    turn to their old archives.

    Attributes:
        pop_size: The size at the start. The default is D (2 + 5.756 (log10(max_evals / D) -
            2)^1.609), at most 3000 and at least 2 D. A traced budget counts as 1,000 D.
        initializer: How the first population is built; a Latin hypercube by default.
        final_pop_size: The size that the population shrinks to; D / 2 by default, and at least 4.
        p: The share of the population that pbest comes from; at least two members.
        archive_rate: The size of the archive of beaten parents, relative to the population's.
        repair: What happens to a coordinate that leaves the box, as in `DE`.
        trigger: What ends a cycle. The tolerance is 1e-8 in the first cycle, 1e-4 after a restart
            and 1e-6 in a refinement. With "invariant", the members must agree to that share of
            each side of the box, or have equal values. "published" is the authors' rule,
            std(f) <= tolerance |mean(f)|. It changes when a constant is added to the objective.

    References:
        Muzakka, Shali, Suhendar, Moeller and Finsterbusch (2025), Robust differential evolution
        via nonlinear population size reduction and adaptive restart: the ARRDE algorithm,
        https://arxiv.org/abs/2511.18429. The constants are those of the authors' library,
        https://github.com/khoirulmuzakka/Minion.
    """

    _: KW_ONLY
    initializer: Initializer = LatinHypercube()
    p: float | jax.Array = 0.11
    repair: str = static(default="redraw-near", kw_only=True)
    final_pop_size: int | None = static(default=None, kw_only=True)
    trigger: str = static(default="invariant", kw_only=True)

    shrinks: ClassVar[bool] = True
    archive_favors_new: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(trigger=check.choice("trigger", self.trigger, ("invariant", "published")))
        if self.final_pop_size is not None:
            self._set(final_pop_size=check.count("final_pop_size", self.final_pop_size, 4))
        super().__post_init__()

    # The size of the population.

    def default_pop_size(self, dim: int) -> int:
        return _published_size(EVALS_PER_DIM * dim, dim)

    def planned_evals(self, max_evals: ArrayLike | None, dim: int) -> int | None:
        return None if self.pop_size else Optimizer.planned_evals(self, max_evals, dim)

    def plan(self, context: Context) -> Generations:
        return PBestDE.plan(self._sized(context.max_evals, context.problem.dim), context)

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        sized = self._sized(self.planned_evals(max_evals, dim), dim)
        return PBestDE.checked_budget(sized, max_evals, dim)

    def _sized(self, max_evals: int | None, dim: int) -> Self:
        """A copy whose `pop_size` is set, by the budget if the user has not set it."""
        if self.pop_size or max_evals is None or max_evals == UNLIMITED:
            return self.unchecked(pop_size=self.population_size(dim))
        return self.unchecked(pop_size=max(_published_size(max_evals, dim), self.least_pop_size()))

    def least_pop_size(self) -> int:
        return self.final_pop_size or 4

    def describe(self) -> str:
        given = self.final_pop_size
        return "ARRDE" if given is None else f"ARRDE with final_pop_size={given}"

    def _sizes(self, dim: int) -> tuple[int, float, float]:
        """The first size, the smallest, and the one with which the last refinement starts."""
        first = self.population_size(dim)
        final = min(self.final_pop_size or max(4, dim / 2), first)
        return first, final, min(max(2 * dim, first / 4, final), first)

    def _planned_size(self, state: State) -> Int[Array, ""]:
        dim, t = state.members.x.shape[-1], state.progress
        first, final, regrown = self._sizes(dim)
        power = 1.17 + 2.075 * math.exp(-0.0567 * dim)
        early = (first - final) * jnp.maximum(1 - t / _LAST_FROM, 0) ** power
        late = (regrown - final) * ((1 - t) / (1 - _LAST_FROM)) ** 2
        return (final + jnp.where(t > _LAST_FROM, late, early) + 0.5).astype(jnp.int32)

    def stages(self, rows: int) -> tuple[int, ...]:
        # Most generations have few members. A third size would save less than it takes to compile.
        return (rows, rows // 6) if rows // 6 >= 2 * self.least_pop_size() else (rows,)

    def rows_needed(self, state: State) -> Int[Array, ""]:
        grows = (state.progress > _LAST_FROM) & (state.memory.cycle != _LAST)
        regrown = math.ceil(self._sizes(state.members.x.shape[-1])[2])
        return jnp.where(grows, jnp.maximum(state.size, regrown), state.size)

    def narrow(self, state: State, rows: int) -> State:
        archive = state.memory.archive.narrow(self.archive_size(rows))
        return super().narrow(state, rows).replace(memory=state.memory._replace(archive=archive))

    # A generation.

    def first_means(self, dtype: DTypeLike) -> Parameters:
        return Parameters(*(jnp.full(_SLOTS, mean, dtype) for mean in (0.3, 0.8)))

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Memory:
        best = members.take(members.best_row())
        past = Past(
            stored=Reservoir.empty(members),
            best=best,
            visited=Visited.nowhere(box, _CYCLES_KEPT),
            means=Parameters(*jnp.zeros((2, _CYCLES_KEPT, _SLOTS), box.dtype)),
            means_count=jnp.int32(0),
            restarts=jnp.int32(1),
        )
        return Memory(
            **super().first_memory(members, box, rng)._asdict(),
            cycle=jnp.int32(_FIRST),
            restarting=jnp.bool_(False),
            trail=Trail.starting_at(best, math.ceil(self._sizes(box.dim)[2])),
            past=past,
            width=box.width,
        )

    def arrange(self, state: State) -> State:
        memory, planned = state.memory, self._planned_size(state)
        state = super().arrange(state).replace(shrunk_to=jnp.minimum(planned, state.size))
        count = jnp.minimum(memory.archive.count, self.archive_size(state.size))
        is_late = state.progress > _LAST_FROM
        memory = memory._replace(
            archive=Archive(memory.archive.x, count),
            # A run that is resumed with a larger budget takes up its cycles again.
            cycle=jnp.where((memory.cycle == _LAST) & ~is_late, _REFINEMENT, memory.cycle),
            trail=memory.trail.extend(state.members.take(0), memory.cycle == _FIRST),
        )
        state = state.replace(members=state.members.only(state.alive), memory=memory)

        going_on = memory.cycle != _LAST
        converged = going_on & ~memory.restarting & self._has_converged(state)
        last = going_on & is_late
        size = jnp.where(last, planned, state.size)
        return when(
            converged | last, lambda state: self._next_cycle(state, size, converged, last), state
        )

    def draw_parameters(self, state: State, rng: Sampler) -> Parameters:
        means, slots = state.memory.means, rng.below(_SLOTS, (state.rows,))
        # No two members of a small population share a slot.
        slots = jnp.where(state.size > _SLOTS, slots, (slots[0] + row_numbers(state.rows)) % _SLOTS)
        F = adaptation.draw_scale_factors(rng, take(means.F, slots), 0.05)
        CR = adaptation.draw_crossover_rates(rng, take(means.CR, slots), 0.05)
        # The first cycle starts with jSO's limits.
        t = jnp.where(state.memory.cycle == _FIRST, state.progress / _LAST_FROM, 1)
        return Parameters(
            F=jnp.minimum(F, jnp.where(t < 0.6, 0.7, 1.0)),
            CR=jnp.maximum(CR, jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0.0))),
        )

    def propose(
        self, state: State, box: Box, rng: Sampler
    ) -> tuple[Float[Array, "n dim"], Parameters]:
        (trials, used), visited = super().propose(state, box, rng), state.memory.past.visited
        points = when(
            state.memory.restarting,
            lambda _: visited.sample_elsewhere(rng, box, state.rows),
            trials,
        )
        return points, used

    def learn(self, old: Parameters, F: Moments, CR: Moments) -> Parameters:
        is_last = row_numbers(_SLOTS) == _SLOTS - 1
        return Parameters(
            F=jnp.where(is_last, 0.9, (old.F + F.lehmer_mean()) / 2),
            CR=jnp.where(is_last, 0.9, (old.CR + CR.lehmer_mean(otherwise=-1)) / 2),
        )

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        restarting = state.memory.restarting
        state = super().absorb(state, trials.replace(live=trials.live & ~restarting), rng)
        return state.replace(
            members=trials.members.where(trials.live & restarting, state.members),
            memory=state.memory._replace(restarting=jnp.bool_(False)),
        )

    # The cycles.

    def _ranked(self, state: State) -> Int[Array, ""]:
        """How many leading rows have values. The centre member, the last, is still to get one."""
        return state.size - int(self.center is not None)

    def _has_converged(self, state: State) -> Bool[Array, ""]:
        members, ranked = state.members, self._ranked(state)
        best, worst = members.take(0), members.take(ranked - 1)
        counted = row_numbers(state.rows) < ranked
        tolerance = take(jnp.asarray(_TOLERANCES, members.x.dtype), state.memory.cycle)
        if self.trigger == "published":
            spread = members.value.std(where=counted)
            close = spread < tolerance * jnp.abs(members.value.mean(where=counted) + state.bias)
            if best.infeasibility is None:
                return close
            return close & (best.infeasibility == worst.infeasibility)

        width = state.memory.width
        spread = jnp.where(counted[:, None], jnp.abs(members.x - best.x[None]), 0).max(axis=0)
        # A variable that the objective ignores never contracts, so it is also enough that half
        # of the variables have contracted much further.
        far_beyond = (spread < tolerance**2 * width).sum(dtype=jnp.int32)
        return (
            jnp.all(spread <= tolerance * width)
            | (2 * far_beyond >= (width > 0).sum(dtype=jnp.int32))
            | ~best.beats(worst)
        )

    def _next_cycle(
        self, state: State, size: Int[Array, ""], converged: Bool[Array, ""], last: Bool[Array, ""]
    ) -> State:
        """Store the population, and start a restart or a refinement with `size` members."""
        memory, rng = state.memory, state.stream.sampler(_NEXT_CYCLE)
        most_restarts = (1.5 + 4 * state.progress).astype(jnp.int32)
        improved = state.members.take(0).beats(memory.past.best)
        refines = last | (
            (memory.cycle == _RESTART) & (improved | (memory.past.restarts >= most_restarts))
        )
        past = self._remember(state, rng, converged | (memory.cycle == _FIRST))

        rows, stored = row_numbers(state.rows), past.stored.count
        shortage = memory.trail.latest(jnp.maximum(rows - stored, 0))
        mixed = past.stored.draw(rng, state.rows).where(rows < stored, shortage)
        mixed = mixed.put(0, past.best.where(last, mixed.take(0)))
        ranked = rows < self._ranked(state.replace(shrunk_to=size))
        # A restart keeps the old members until its new points are evaluated.
        members = mixed.only(ranked).where(refines, state.members)

        written = _SLOTS * jnp.minimum(past.means_count, _CYCLES_KEPT)
        recalled = Parameters(*(take(m.ravel(), rng.below(written, (_SLOTS,))) for m in past.means))
        memory = memory._replace(
            means=tree_where(refines, recalled, self.first_means(members.x.dtype)),
            slot=jnp.int32(0),
            archive=Archive(memory.archive.x, jnp.int32(0)),
            cycle=jnp.where(last, _LAST, jnp.where(refines, jnp.int32(_REFINEMENT), _RESTART)),
            restarting=~refines,
            past=past._replace(restarts=jnp.where(refines, 0, past.restarts + 1)),
        )
        return state.replace(members=members.take(members.order()), shrunk_to=size, memory=memory)

    def _remember(self, state: State, rng: Sampler, stores: Bool[Array, ""]) -> Past:
        """Add the cycle that ends to the past; its members only if `stores`."""
        members, memory, past = state.members, state.memory, state.memory.past
        counted, best = row_numbers(state.rows) < self._ranked(state), members.take(0)
        learned = memory.cycle != _RESTART
        due = learned & (row_numbers(_CYCLES_KEPT) == past.means_count % _CYCLES_KEPT)
        return past._replace(
            stored=past.stored.add(rng, members, stores & counted & ~jnp.isnan(members.value)),
            best=best.where(stores & best.beats(past.best), past.best),
            visited=past.visited.add(members.x, counted),
            means=tree_where(due[:, None], jax.tree.map(jnp.atleast_2d, memory.means), past.means),
            means_count=past.means_count + learned.astype(jnp.int32),
        )


def _published_size(max_evals: int, dim: int) -> int:
    per_variable = 2 + 5.756 * max(math.log10(max_evals / dim) - 2, 0) ** 1.609
    return max(min(int(dim * per_variable), 3000), 2 * dim, 4)
