"""L-SRTDE: the success rate sets the scale factor and the greed."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde.algorithms.shrinking import Shrinking
from jaxde.operators import adaptation
from jaxde.operators.adaptation import Moments
from jaxde.operators.archive import Queue, best_of_both, take_joined
from jaxde.operators.crossover import binomial
from jaxde.operators.donors import donor_except
from jaxde.operators.repair import REPAIRS, repair
from jaxde.operators.selection import Trials


class Memory(NamedTuple):
    """The latest successes, the last generation's best points and success rate, and CR's means."""

    newest: Queue
    previous_best: jax.Array
    success_rate: jax.Array
    CR: jax.Array
    slot: jax.Array


class Donors(NamedTuple):
    """What each trial is built from.

    `parent` and `r1` are rows of the queue, and `pbest` is a row of the best points. So is `r2`,
    unless it is at least the population's size: then it counts on into the previous best points.
    """

    F: Float[Array, " n"]
    CR: Float[Array, " n"]
    parent: Int[Array, " n"]
    pbest: Int[Array, " n"]
    r1: Int[Array, " n"]
    r2: Int[Array, " n"]


class _Notes(NamedTuple):
    """Each trial's parent in the queue, and the share of coordinates that it changed."""

    parents: jax.Array
    crossed: jax.Array


class LSRTDE(Shrinking):
    """L-SRTDE, the winner of the CEC 2024 competition, evaluated one generation at a time.

    There are two shrinking populations: the best points found, which are `state.population`, and a
    queue of the newest successful trials. Set `max_evals` to what you mean to spend. With x and r1
    from the queue, and pbest and r2 from the best points, the mutant is

        v = x + F (pbest - x) + F (r1 - r2)

    If a share s of the last generation's trials succeeded, F is drawn from Normal(0.4 + 0.25 tanh(5
    s), 0.02), and pbest from the best share 0.7 exp(-7 s) of the points.

    The authors' code puts each success in the queue at once. Here they all enter after the
    generation, so that its trials can be evaluated together. That would cost the queue its lead of
    half a generation over the best points, which makes r1 - r2 point downhill. So half of the r2
    come from the best points of one generation earlier; without that, runs stall on CEC-2017 F4 and
    F11 at D = 10. Jumps and the centre member act on the best points.

    There are three smaller differences from that code. An improvement is measured against the
    parent, where theirs is 0 if the trial has overwritten its parent in the queue. Only pbest and
    r2 must differ, where they redraw equal indices into different populations too. And all
    successes compete for the best points, where they leave out as many as the population loses.

    Attributes:
        pop_size: The size of both populations at the start; 20 D by default, for D variables.
        final_pop_size: Their size when the budget is spent.
        memory_size: The number of learned means of CR.
        repair: What happens to a coordinate that leaves the box, as in `DE`.

    References:
        Stanovov and Semenkin (2024), Success rate-based adaptive differential evolution L-SRTDE for
        CEC 2024 competition, https://doi.org/10.1109/CEC60901.2024.10611907.

    Example:
        >>> import jaxde
        >>> result = jaxde.minimize(lambda x: jnp.sum(x**2), [(-5, 5)], algorithm=LSRTDE())
        >>> bool(result.fun < 1e-6)
        True
    """

    memory_size: int = static(default=5, kw_only=True)
    repair: str = static(default="redraw", kw_only=True)

    def __post_init__(self) -> None:
        self._set(
            memory_size=check.count("memory_size", self.memory_size),
            repair=check.choice("repair", self.repair, REPAIRS),
        )
        super().__post_init__()

    def default_pop_size(self, dim: int) -> int:
        return 20 * dim

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Any:
        newest, CR = Queue.best_first(members), jnp.ones(self.memory_size, box.dtype)
        return Memory(newest, newest.members.x, jnp.asarray(0.5, box.dtype), CR, jnp.int32(0))

    def arrange(self, state: State) -> State:
        newest = state.memory.newest
        if self.jump is None and self.center is None:
            # `absorb` leaves the population sorted, and the first queue is a sorted copy of it.
            best = newest.members.where(state.nit == 0, state.members)
        else:
            best = state.members.take(state.members.order())
        state = self.shrink(state.replace(members=best), jnp.floor)
        return state.replace(memory=state.memory._replace(newest=newest.keep_best(state.size)))

    def draw_donors(self, state: State, rng: Sampler) -> Donors:
        """The parameters and the rows from which each trial's mutant is built."""
        memory, size, each, dtype = state.memory, state.size, (state.rows,), state.members.x.dtype
        # The deviation is too small for F to leave [0, 1], where the authors would redraw it.
        F = 0.4 + 0.25 * jnp.tanh(5 * memory.success_rate) + 0.02 * rng.normal(each, dtype)
        means = take(memory.CR, rng.below(self.memory_size, each))
        CR = adaptation.draw_crossover_rates(rng, means, 0.05)

        pool = (0.7 * size.astype(dtype) * jnp.exp(-7 * memory.success_rate)).astype(jnp.int32)
        parent = rng.below(size, each)
        pbest = rng.below(jnp.maximum(pool, 2), each)
        r1 = take(memory.newest.ranking, _good_ranks(rng, size, each))
        return Donors(F, CR, parent, pbest, r1, donor_except(rng, 2 * size, [pbest]))

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], Any]:
        F, CR, parent, pbest, r1, r2 = self.draw_donors(state, rng)
        best, queued = state.members.x, state.memory.newest.members.x
        x = take(queued, parent)
        difference = take(queued, r1) - take_joined(
            best, state.memory.previous_best, state.size, r2
        )
        mutant = x + F[:, None] * (take(best, pbest) - x + difference)
        from_mutant = binomial(rng, CR[:, None], (state.rows, box.dim))
        points = jnp.where(from_mutant, repair(self.repair, rng, mutant, x, box), x)
        return points, _Notes(parent, crossed_share(from_mutant, box))

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        memory = state.memory
        parents = memory.newest.members.take(trials.notes.parents)
        won, dtype = trials.match(parents), memory.CR.dtype
        success_rate = Moments.of(won.astype(dtype), trials.live.astype(dtype)).arithmetic_mean()

        crossed = Moments.of(trials.notes.crossed, adaptation.improvement_weights(parents, trials))
        CR, due = (memory.CR + crossed.lehmer_mean(otherwise=1)) / 2, success_rate > 0
        memory = memory._replace(
            newest=memory.newest.push(trials.members, won, state.size),
            previous_best=state.members.x,
            success_rate=success_rate,
            CR=adaptation.write_slot(memory.CR, memory.slot, CR, due),
            slot=adaptation.next_slot(memory.slot, self.memory_size, due),
        )
        # The centre member keeps its row, the last.
        ranked = row_numbers(state.rows) < state.size - int(self.center is not None)
        best = best_of_both(state.members.only(ranked), trials.members.only(won))
        return state.replace(members=best.where(ranked, state.members), memory=memory)

    def narrow(self, state: State, rows: int) -> State:
        memory = state.memory._replace(
            newest=state.memory.newest.narrow(rows), previous_best=state.memory.previous_best[:rows]
        )
        return super().narrow(state, rows).replace(memory=memory)


def crossed_share(from_mutant: Bool[Array, "n dim"], box: Box) -> Float[Array, " n"]:
    """The share of its coordinates that each trial takes from its mutant."""
    return from_mutant.sum(axis=1, dtype=jnp.int32).astype(box.dtype) / box.dim


def _good_ranks(rng: Sampler, size: jax.Array, shape: tuple[int]) -> jax.Array:
    """Ranks below `size`, each with the weight exp(-3 rank / size)."""
    quantile = -jnp.log(1 - (1 - math.exp(-3)) * rng.uniform(shape, jnp.float32)) / 3
    return jnp.minimum((quantile * size.astype(jnp.float32)).astype(jnp.int32), size - 1)
