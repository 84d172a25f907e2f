"""SHADE with moves of their own for integers, choices and permutations."""

from dataclasses import KW_ONLY
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static
from jaxde._core.random import Sampler, mix
from jaxde._core.state import State
from jaxde._problem.space import Space
from jaxde.algorithms.method import Generations
from jaxde.algorithms.pbest import Memory, Parameters
from jaxde.algorithms.plan import Context
from jaxde.algorithms.shade import SHADE
from jaxde.algorithms.shrinking import Shrinking
from jaxde.operators import discrete
from jaxde.operators.archive import Archive
from jaxde.operators.donors import donor_except
from jaxde.operators.integer_repair import Slopes, repaired
from jaxde.operators.selection import Trials

# The weight of the last generation in the record of the moves, and the share of the trials that
# is spread evenly over the moves whatever their record.
_FORGETTING, _EVEN_SHARE = 0.05, 0.2


class MixedMemory(NamedTuple):
    """SHADE's memory, how often each move was tried and succeeded, and the constraints' slopes.

    Move 0 is SHADE's trial.
    """

    shade: Memory
    tries: Float[Array, " moves"]
    successes: Float[Array, " moves"]
    slopes: Slopes | None = None


class Notes(NamedTuple):
    """For each trial: its F and CR, its move, and the member that it was made from."""

    used: Parameters
    move: Int[Array, " n"]
    base: Int[Array, " n"]


class MixedSHADE(Shrinking, SHADE):
    """The method that `Auto` uses for discrete variables.

    A trial is either SHADE's, with choices recombined as options, or a neighbour of a member: one
    integer is stepped, one choice is changed, or one permutation gets a reversal, a swap or a
    shift. Each kind of move is drawn in proportion to its recent rate of success. A trial that
    would repeat a member becomes a neighbour, and no two members are the same point. The
    population shrinks as L-SHADE's does. Under constraints that are linear in the integers, a
    trial takes further steps until it meets them.

    Attributes:
        greed: How often a neighbour is that of one of the best members, not of the trial's parent.
        distinct: Whether a trial that repeats a member is turned away.
        space: The variables, which planning fills in.
    """

    _: KW_ONLY
    greed: float = 0.3
    distinct: bool = static(default=True, kw_only=True)
    space: Space | None = None

    def plan(self, context: Context) -> Generations:
        # Members that must all differ could never gather within xtol.
        return SHADE.plan(self.unchecked(distinct=not context.has_xtol), context)

    def in_space(self, space: Space) -> Self:
        return super().in_space(space).unchecked(space=space)

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> MixedMemory:
        assert self.space is not None
        tries = jnp.ones(1 + len(discrete.moves_for(self.space)), box.dtype)
        slopes = jax.tree.map(jnp.asarray, Slopes.unknown(self.space, members.constraints))
        return MixedMemory(super().first_memory(members, box, rng), tries, tries / 4, slopes)

    def stages(self, rows: int) -> tuple[int, ...]:
        return (rows,)  # Smaller arrays would not repay the time to compile these moves again.

    def arrange(self, state: State) -> State:
        state = self.shrink(super().arrange(state), jnp.round)
        shade = state.memory.shade
        count = jnp.minimum(shade.archive.count, self.archive_size(state.size))
        shade = shade._replace(archive=Archive(shade.archive.x, count))
        return state.replace(memory=state.memory._replace(shade=shade))

    def propose(  # type: ignore[override]
        self, state: State, box: Box, rng: Sampler
    ) -> tuple[Float[Array, "n dim"], Notes]:
        assert self.space is not None
        space, memory, z = self.space, state.memory, state.members.x
        trials, used = super().propose(state.replace(memory=memory.shade), box, rng)
        own, pbest = row_numbers(state.rows), self.draw_pbest(state, rng)
        r1 = donor_except(rng, state.size, [own])
        r2 = donor_except(rng, state.size, [own, r1])
        if (columns := space.bounds.layout.option_columns) is not None:
            options = z[:, columns].argmax(axis=-1)
            best, first, second = (take(options, rows) for rows in (pbest, r1, r2))
            recombined = discrete.recombine(rng, options, best, first, second, used.F, used.CR)
            trials = discrete.with_options(trials, columns, recombined)

        x, rates = jnp.asarray(space.decode(z)), memory.successes / memory.tries
        shares = (1 - _EVEN_SHARE) * rates / rates.sum() + _EVEN_SHARE / len(rates)
        move = _draw(rng, shares, state.rows)
        repeats = _is_among(_hashes(space.decode(trials)), _hashes(x), state.alive[None])
        repeats &= self.distinct
        move = jnp.where((move == 0) & repeats, 1 + _draw(rng, shares[1:], state.rows), move)

        base = jnp.where((move > 0) & rng.bernoulli(self.greed, own.shape), pbest, own)
        start, guide = take(x, base), take(x, r1)
        moved = start
        for number, neighbours in enumerate(discrete.moves_for(space), 1):
            moved = jnp.where((move == number)[:, None], neighbours(rng, start, guide), moved)
        # Integers that stay keep their unrounded values, from which SHADE's steps are made.
        changed = (moved != start) | jnp.asarray(space.bounds.layout.is_scored)[None]
        neighbour = jnp.where(changed, box.clip(space.encode(moved)), take(z, base))
        trials = discrete.with_plain_scores(space, trials)
        trials = jnp.where((move == 0)[:, None], trials, neighbour)
        if memory.slopes is None:
            return trials, Notes(used, move, base)

        margins, wanted = take(jnp.asarray(state.members.constraints), base), space.decode(trials)
        met = repaired(memory.slopes, space, rng, wanted, start, margins, move > 0)
        trials = jnp.where(met == wanted, trials, box.clip(space.encode(met)))
        probes, is_probe = memory.slopes.probes(space, start)
        is_probe &= jnp.isfinite(margins).all(axis=1) & rng.bernoulli(0.5, own.shape)
        probes = jnp.where(probes == start, take(z, base), box.clip(space.encode(probes)))
        notes = Notes(used, jnp.where(is_probe, 1, move), base)
        return jnp.where(is_probe[:, None], probes, trials), notes

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        assert self.space is not None
        memory, (used, move, base) = state.memory, trials.notes
        made = (move[:, None] == row_numbers(len(memory.tries))[None]) & trials.live[:, None]
        bases, slopes = state.members.take(base), memory.slopes
        if slopes is not None:
            steps = jnp.asarray(self.space.decode(trials.members.x) - self.space.decode(bases.x))
            slopes = slopes.learned(
                self.space, steps, bases.constraints, trials.members.constraints
            )
        # F = 0 tells `weigh` that a trial was not SHADE's.
        used = used._replace(F=jnp.where(move == 0, used.F, 0))
        live = trials.live & self._is_new(state, trials) if self.distinct else trials.live
        trials = trials.replace(live=live, notes=used)
        # A neighbour of a better member often beats its parent, whatever the move has done.
        succeeded = made & trials.improve_on(bases)[:, None]

        def updated(old: Float[Array, " moves"], flags: Bool[Array, "n moves"]) -> Array:
            new = flags.sum(axis=0, dtype=old.dtype) + jnp.finfo(old.dtype).eps
            return old + _FORGETTING * (new - old)

        after = super().absorb(state.replace(memory=memory.shade), trials, rng)
        record = updated(memory.tries, made), updated(memory.successes, succeeded)
        return after.replace(memory=MixedMemory(after.memory, *record, slopes))

    def weigh(self, parents: Members, trials: Trials) -> Float[Array, " n"]:
        return jnp.where(trials.notes.F > 0, super().weigh(parents, trials), 0)

    def _is_new(self, state: State, trials: Trials) -> Bool[Array, " n"]:
        """Which trials repeat neither a member nor an earlier trial."""
        assert self.space is not None
        old, new = (_hashes(self.space.decode(each.x)) for each in (state.members, trials.members))
        earlier = np.tri(len(new), k=-1, dtype=bool)
        return ~(_is_among(new, old, state.alive[None]) | _is_among(new, new, earlier))


def _draw(rng: Sampler, weights: Float[Array, " moves"], count: int) -> Int[Array, " count"]:
    """Indices, each with a probability in proportion to its weight."""
    edges = jnp.cumsum(weights) / weights.sum()
    unit = rng.uniform((count, 1), weights.dtype)
    return (unit > edges[None, :-1]).sum(axis=1, dtype=jnp.int32)


def _is_among(words: Array, others: Array, counted: Bool[ArrayLike, "#n n"]) -> Bool[Array, " n"]:
    return ((words[:, None] == others[None]) & counted).any(axis=1)


def _hashes(x: Float[Array, "n dim"]) -> UInt32[Array, " n"]:
    """A word per row, so that rows are compared in n^2 steps, not n^2 dim."""
    words = jax.lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    salt = mix(jax.lax.broadcasted_iota(jnp.uint32, words.shape, 1))
    return mix(words ^ salt).sum(axis=1, dtype=jnp.uint32)
