"""Particle swarm optimization."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde.algorithms.base import Algorithm
from jaxde.operators.selection import Trials


class Particles(NamedTuple):
    """Where the particles are now, and the steps that brought them there."""

    position: Float[Array, "n dim"]
    velocity: Float[Array, "n dim"]


class PSO(Algorithm):
    """Particle swarm optimization, with the coefficients of Clerc and Kennedy.

    Each particle has a position x and a velocity v. It is drawn towards p, the best point that it
    has visited, and towards g, the best point that its neighbours have visited:

        v = inertia v + cognitive U (p - x) + social U' (g - x)
        x = x + v

    U and U' are uniform on (0, 1), and are drawn anew for each coordinate. A coordinate that leaves
    the box stops on the bound. `state.population` holds the points p, so jumps and the centre
    member act on those. The defaults are those of pygmo's `pso_gen`.

    Attributes:
        pop_size: The number of particles; 40 by default.
        inertia: The share of its velocity that a particle keeps.
        cognitive: The strength of the pull towards the particle's own best point.
        social: The strength of the pull towards its neighbours' best point.
        max_velocity: The longest step in a coordinate, as a share of that side of the box. The
            first velocities are uniform within this limit.
        neighbors: The particles form a ring, and each listens to this even number of others, half
            on either side. With None, each listens to the whole swarm, which converges faster and
            is trapped more often.

    References:
        Kennedy and Eberhart (1995), Particle swarm optimization,
        https://doi.org/10.1109/ICNN.1995.488968.

        Clerc and Kennedy (2002), The particle swarm: explosion, stability, and convergence in a
        multidimensional complex space, https://doi.org/10.1109/4235.985692.
    """

    _: KW_ONLY
    inertia: float | jax.Array = 0.7298
    cognitive: float | jax.Array = 1.49609
    social: float | jax.Array = 1.49609
    max_velocity: float | jax.Array = 0.5
    neighbors: int | None = static(default=4, kw_only=True)

    def __post_init__(self) -> None:
        self._set(
            inertia=check.number("inertia", self.inertia, 0, 1),
            cognitive=check.number("cognitive", self.cognitive, 0),
            social=check.number("social", self.social, 0),
            max_velocity=check.number("max_velocity", self.max_velocity, 0, open_low=True),
        )
        if self.neighbors is not None:
            self._set(neighbors=check.count("neighbors", self.neighbors, 2))
            if self.neighbors % 2:
                raise ValueError(
                    f"neighbors must be even, not {self.neighbors}, because a particle has as many "
                    "on its left as on its right. None means the whole swarm."
                )
        super().__post_init__()

    def default_pop_size(self, dim: int) -> int:
        return 40

    def least_pop_size(self) -> int:
        return 2 if self.neighbors is None else self.neighbors + 1

    def describe(self) -> str:
        return f"PSO with neighbors={self.neighbors}"

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Particles:
        signed = 2 * rng.uniform(members.x.shape, box.dtype) - 1
        return Particles(members.x, signed * self.max_velocity * box.width[None])

    def propose(
        self, state: State, box: Box, rng: Sampler
    ) -> tuple[Float[Array, "n dim"], Float[Array, "n dim"]]:
        x, velocity = state.memory
        limit = self.max_velocity * box.width_at(x)
        own = rng.uniform(x.shape, x.dtype) * (state.members.x - x)
        shared = rng.uniform(x.shape, x.dtype) * (self._best_of_neighbors(state.members) - x)
        velocity = self.inertia * velocity + self.cognitive * own + self.social * shared
        velocity = jnp.clip(velocity, -limit, limit)
        moved = x + velocity
        if box.bounded:
            velocity = jnp.where(box.outside(moved), 0, velocity)
        return box.clip(moved), velocity

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        moved = Particles(trials.members.x, trials.notes)
        return state.replace(
            members=trials.members.where(trials.match(state.members), state.members),
            memory=tree_where(trials.live[:, None], moved, state.memory),
        )

    def _best_of_neighbors(self, members: Members) -> Float[Array, "#n dim"]:
        if self.neighbors is None:
            return take(members.x, members.best_row())[None]
        reach, size = self.neighbors // 2, len(members.x)
        offsets = np.delete(np.arange(-reach, reach + 1, dtype=np.int32), reach)
        ring = (row_numbers(size)[:, None] + offsets[None]) % size
        best = jax.vmap(lambda rows: take(rows, members.take(rows).best_row()))(ring)
        return take(members.x, best)
