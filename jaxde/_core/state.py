"""What a run carries from one generation to the next."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxde._core import checks as check
from jaxde._core.belief import Belief
from jaxde._core.history import Record
from jaxde._core.members import Members, row_numbers
from jaxde._core.pytree import Node, is_traced, static
from jaxde._core.random import Stream

EVALS_PER_DIM = 10_000
UNLIMITED = int(np.iinfo(np.int32).max)


class State(Node):
    """A run between two generations. Its shapes and dtypes never change.

    Most users need only `population`, `fitness` and `size`. Search coordinates are the flat points
    that a method moves, in which a log-scaled variable is its logarithm and integers are unrounded.

    Attributes:
        members: The population, in search coordinates.
        best: The best point evaluated so far, which need not be a member any more.
        nfev: The number of evaluations so far.
        nit: The number of generations so far. An opposition jump counts as one.
        max_evals: The most evaluations that the run may make.
        bias: The problem's constant, which `fitness` adds back.
        stream: The place in the run's random sequence.
        shrunk_to: How many leading rows are members, or None if the population keeps its size.
        jumping: Whether the next generation is an opposition jump, or None without jumps.
        memory: Whatever the algorithm has learned.
        record: The history so far, if one is kept.
        ranking: Whatever the ranking has learned.
        convergence: What `Restart` watches to detect a stall, or None if there are no restarts.
        njev: The number of gradients and Jacobians, or None if the method uses no derivatives.
        nhev: The number of Hessians, or None if the method uses no derivatives.
        reported: Values that `AskTell` has been given beyond the last whole generation.
        known: The points at which a host objective has been called, with their values.
        belief: What fresh evaluations have shown, if the default searches a noisy objective.
        planned_evals: The budget for which `Auto`, `Restart` or `Chain` chose its array sizes.
    """

    members: Members
    best: Members
    nfev: Int[Array, ""]
    nit: Int[Array, ""]
    max_evals: Int[Array, ""]
    bias: Float[Array, ""]
    stream: Stream
    shrunk_to: Int[Array, ""] | None = None
    jumping: Bool[Array, ""] | None = None
    memory: PyTree = None
    record: Record | None = None
    ranking: PyTree = None
    convergence: PyTree = None
    njev: Int[Array, ""] | None = None
    nhev: Int[Array, ""] | None = None
    reported: PyTree = None
    known: PyTree = None
    belief: Any = None
    planned_evals: int | None = static(default=None)

    # What `with_origin` sets. It is no part of the pytree, so it does not pass through JAX.
    _origin: ClassVar[Any] = None

    def with_origin(self, origin: object) -> "State":
        """A copy that knows which problem and settings it belongs to."""
        state = self.unchecked()
        state._set(_origin=origin)
        return state

    @property
    def answer(self) -> Members:
        """The point that a result reports. It is `best`, unless there is a `belief`."""
        belief: Belief | None = self.belief
        return self.best if belief is None else belief.answer(self.best)

    @property
    def population(self) -> Float[Array, "rows dim"]:
        """The members' positions, of shape (pop_size, dim)."""
        return self.members.x

    @property
    def fitness(self) -> Float[Array, " rows"]:
        """The members' values, bias included. A row that has been dropped holds NaN."""
        return self.members.value + self.bias[..., None]

    @property
    def rows(self) -> int:
        """The number of rows in the arrays, alive or not."""
        return self.members.x.shape[-2]

    @property
    def size(self) -> Any:
        """The number of living members."""
        return self.rows if self.shrunk_to is None else self.shrunk_to

    @property
    def alive(self) -> Bool[Array, " rows"]:
        """Which rows hold living members."""
        return row_numbers(self.rows) < self.size

    @property
    def horizon(self) -> Int[Array, ""]:
        """The budget that schedules refer to: the run's own, or else 10,000 D evaluations."""
        default = default_budget(None, self.members.x.shape[-1])
        return jnp.where(self.max_evals == UNLIMITED, default, self.max_evals)

    @property
    def progress(self) -> Float[Array, ""]:
        """The share of the `horizon` that is spent."""
        dtype = self.members.x.dtype
        return jnp.minimum(self.nfev.astype(dtype) / self.horizon.astype(dtype), 1)

    @property
    def remaining(self) -> Int[Array, ""]:
        """The evaluations that the budget still allows."""
        return jnp.maximum(self.max_evals - self.nfev, 0)

    def affordable(self, points: int) -> Int[Array, ""]:
        """How many of a batch's points count: no more than the budget or a shrunken population."""
        wanted = points if self.shrunk_to is None else jnp.minimum(points, self.shrunk_to)
        return jnp.minimum(wanted, self.remaining)

    def counted(self, members: Members, evaluations: ArrayLike) -> "State":
        """Charge evaluations to the budget, and keep the best of these points if it is better."""
        nfev = self.nfev + jnp.asarray(evaluations, jnp.int32)
        return self.replace(best=self.best.improved_by(members), nfev=nfev)

    def recorded(self) -> "State":
        """Note the best value so far in the history, if one is kept."""
        if self.record is None:
            return self
        return self.replace(record=self.record.update(self.nfev, self.answer.value))


def default_budget(max_evals: Any, dim: int, state: State | None = None) -> Any:
    """The given budget, else that of the state to go on from, else 10,000 per variable."""
    if max_evals is not None:
        return (
            max_evals if is_traced(max_evals) else check.count("max_evals", max_evals, 1, UNLIMITED)
        )
    default = min(EVALS_PER_DIM * dim, UNLIMITED)
    if not isinstance(state, State):
        return default
    own = state.max_evals.max()
    if is_traced(own):
        return jnp.where(own == UNLIMITED, default, own)
    return default if own == UNLIMITED else int(own)
