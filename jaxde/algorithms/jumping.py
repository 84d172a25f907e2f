"""A population method that now and then makes an opposition jump instead of trials."""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxde._core.box import Box
from jaxde._core.branching import is_in_shard_map
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde.algorithms.generation import Wrapper
from jaxde.algorithms.method import JUMP
from jaxde.jumps import Jump
from jaxde.operators.selection import Trials, pair_off


class WithJump(Wrapper):
    """The batch holds trials or opposites, so a jump costs no second call even under `vmap`."""

    jump: Jump

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], PyTree]:
        def trials() -> tuple[Array, PyTree]:
            return self.inner.propose(state, box, copy.copy(rng))

        def opposites() -> tuple[Array, PyTree]:
            alive = None if state.shrunk_to is None else state.alive
            points = self.jump.opposites(copy.copy(rng), state.members.x, alive, box)
            return box.clip(points), jax.tree.map(jnp.zeros_like, jax.eval_shape(trials)[1])

        points, notes = _either(state, opposites, trials)
        return points, (points, notes)

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        if state.members.objectives is None:
            own = Trials(trials.members, trials.live & ~_jumping(state), trials.notes[1])
            after = super().absorb(state, own, rng)
            after = tree_where(_jumping(state), _best_of_both(state, trials.members), after)
        else:  # Only the method knows how to choose a front.
            after = super().absorb(state, trials.replace(notes=trials.notes[1]), rng)
        progress = state.replace(nfev=state.nfev + state.affordable(state.rows)).progress
        due = self.jump.is_due(state.stream.sampler(JUMP), _jumping(state), progress)
        return after.replace(jumping=due)

    def revise(
        self, state: State, box: Box, notes: PyTree, row: Int[Array, ""]
    ) -> Float[Array, " dim"]:
        trial = self.inner.revise(state, box, notes[1], row)
        return jnp.where(_jumping(state), take(notes[0], row), trial)

    def accept(self, state: State, trial: Trials, row: Int[Array, ""]) -> State:
        return self.inner.accept(state, trial.replace(live=trial.live & ~_jumping(state)), row)


def _jumping(state: State) -> Array:
    assert state.jumping is not None
    return state.jumping


def _best_of_both(state: State, opposites: Members) -> State:
    """Keep the best of the members and their opposites."""
    rows = _either(
        state,
        lambda: pair_off(state.members, opposites, state.size),
        lambda: row_numbers(state.rows),
    )
    opponents = opposites.take(rows)
    won = opponents.beats(state.members) & state.alive
    return state.replace(members=opponents.where(won, state.members))


def _either(state: State, opposites: Callable[[], PyTree], trials: Callable[[], PyTree]) -> PyTree:
    """Do only the work that this generation needs, where no vmap forces both."""
    assert state.jumping is not None
    if is_in_shard_map():
        return tree_where(state.jumping, opposites(), trials())
    return jax.lax.cond(state.jumping, opposites, trials)
