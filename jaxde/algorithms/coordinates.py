"""A search along the coordinates that probes many of them in one batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.method import EVALUATE, PROPOSE, Generations, Method
from jaxde.algorithms.plan import Context
from jaxde.operators.selection import Trials

Block = Float[Array, " block"]

# Moves that were found alone disturb each other more in a larger block.
_BLOCK = 48
# Steps as shares of the box's sides: the first near one, and the range of the far ones.
_FIRST_STEP, _FAR_STEPS = 0.02, (0.01, 0.5)
# A parabola is trusted up to so many steps away.
_REACH = 8
# Each kind of step gets at least this share of the probes, however little it has gained lately.
_LEAST_SHARE, _MEMORY = 0.2, 0.9
# Each joint move takes a share of the coordinates, largest gains first, a share of their way.
_JOINT_MOVES = (1, 1), (1, 1 / 2), (1, 1 / 5), (1 / 2, 1), (1 / 4, 1), (1 / 12, 1)


class Memory(NamedTuple):
    """The order of the coordinates, the place in it, their near steps, and the recent gains."""

    order: Int[Array, " dim"]
    place: Int[Array, ""]
    steps: Float[Array, " dim"]
    gains: Float[Array, " near_and_far"]


class CoordinateSearch(Method):
    """Moves each coordinate of a block alone, and then tries the good moves together.

    A coordinate is probed a step to either side of the best point, and at the vertex of the
    parabola through those values. A near step adapts to its last move. A far one is drawn at
    random, and finds other basins. The idea is that of MTS-LS1, which probes one at a time.

    Tseng and Chen (2008), https://doi.org/10.1109/CEC.2008.4631210.
    """

    def plan(self, context: Context) -> Generations:
        plan = super().plan(context)
        return _FromAnyPoint(plan.method, plan.size, restarting=False)

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Memory:
        order = rng.permutations(1, box.dim)[0]
        return Memory(order, jnp.int32(0), _FIRST_STEP * box.width, jnp.zeros(2, box.dtype))

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Array, tuple[Array, Array]]:
        """Two positions for each coordinate of the block, those coordinates, and which go far."""
        memory, size = state.memory, min(_BLOCK, box.dim)
        chosen = take(memory.order, (memory.place + row_numbers(size)) % box.dim)
        far_share = jnp.nan_to_num(memory.gains[1] / memory.gains.sum(), nan=0.5)
        is_far = rng.bernoulli(jnp.clip(far_share, _LEAST_SHARE, 1 - _LEAST_SHARE), (size,))
        least, most = _FAR_STEPS
        far = least * (most / least) ** rng.uniform((size,), box.dtype)
        steps = jnp.where(is_far, far * take(box.width, chosen), take(memory.steps, chosen))
        x, clip = take(state.best.x, chosen), _part(box, chosen).clip
        low, high = clip(x - steps), clip(x + steps)
        # On a bound, both probes go to the one side that there is.
        probes = [jnp.where(end == x, (low + high) / 2, end) for end in (low, high)]
        return jnp.stack(probes), (chosen, is_far)

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        """The notes are the block, its far coordinates, and the move and the gain of each."""
        memory, (chosen, is_far, moves, gains) = state.memory, trials.notes
        near, dim = take(memory.steps, chosen), len(memory.steps)
        after_gain = jnp.abs(moves) / jnp.where(is_far, 8, 2).astype(near.dtype)
        near = jnp.where(gains > 0, after_gain, jnp.where(is_far, near, near / 8))
        rounding = 16 * jnp.finfo(near.dtype).eps * jnp.abs(take(state.best.x, chosen))
        kinds = jnp.stack([~is_far, is_far])
        means = jnp.where(kinds, gains[None], 0).sum(axis=1) / kinds.sum(1, near.dtype).clip(1)
        memory = memory._replace(
            place=(memory.place + len(chosen)) % dim,
            steps=memory.steps.at[chosen].set(jnp.maximum(near, rounding)),
            gains=_MEMORY * memory.gains + means,
        )
        return state.replace(members=jax.tree.map(lambda a: a[None], state.best), memory=memory)

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        box, start, rng = evaluate.box, state.best, state.stream.sampler(EVALUATE)
        probes, (chosen, is_far) = self.propose(state, box, state.stream.sampler(PROPOSE))
        x, part = take(start.x, chosen), _part(box, chosen)

        def scored(points: Float[Array, "n dim"]) -> Members:
            nonlocal state
            count = state.affordable(len(points))
            members = evaluate(points, count, rng)
            state = state.counted(members, count)
            return members

        def changes_at(positions: Block) -> Block:
            is_moved = chosen[:, None] == row_numbers(box.dim)[None]
            values = scored(jnp.where(is_moved, positions[:, None], start.x[None])).value
            return jnp.where(jnp.isfinite(values), values - start.value, jnp.inf)

        changes = jnp.stack([changes_at(positions) for positions in probes])
        vertex = part.clip(x + _vertex(probes - x[None], changes))
        positions = jnp.vstack([x, probes, vertex])
        changes = jnp.vstack([jnp.zeros_like(x), changes, changes_at(vertex)])
        best = jnp.argmin(jnp.nan_to_num(changes, nan=jnp.inf, posinf=jnp.inf), axis=0)[None]
        moves = jnp.take_along_axis(positions, best, axis=0)[0] - x
        gains = jnp.nan_to_num(-jnp.take_along_axis(changes, best, axis=0)[0], posinf=0)
        joint = part.clip(x[None] + _joint_shares(gains) * moves[None])
        members = scored(jnp.tile(start.x, (len(joint), 1)).at[:, chosen].set(joint))
        live: Bool[Array, " n"] = ~jnp.isnan(members.value)
        return self.absorb(state, Trials(members, live, (chosen, is_far, moves, gains)), rng)


class _FromAnyPoint(Generations):
    def hinted(self, state: State, hints: Members) -> State:
        """The hint is the point to go on from. The steps are kept."""
        return state.replace(best=hints, members=jax.tree.map(lambda a: a[None], hints))


def _part(box: Box, chosen: Int[Array, " block"]) -> Box:
    return Box(take(box.lower, chosen), take(box.upper, chosen), box.bounded)


def _vertex(offsets: Float[Array, "2 block"], changes: Float[Array, "2 block"]) -> Block:
    """The offset at which the parabola is least, or else twice that of the better probe."""
    (a, b), (slope_a, slope_b) = offsets, changes / offsets
    bend, reach = (slope_b - slope_a) / (b - a), _REACH * jnp.abs(b - a) / 2
    vertex = jnp.clip((a - slope_a / bend) / 2, -reach, reach)
    onward = 2 * jnp.where(changes[0] < changes[1], a, b)
    return jnp.where((bend > 0) & jnp.isfinite(vertex), vertex, onward)


def _joint_shares(gains: Block) -> Float[Array, "moves block"]:
    places = argsort(argsort(-gains).astype(gains.dtype)).astype(gains.dtype)
    taken, lengths = jnp.asarray(_JOINT_MOVES, gains.dtype).T[..., None]
    return jnp.where(places[None] < taken * (gains > 0).sum(dtype=gains.dtype), lengths, 0)
