"""The centre member, which any algorithm takes as `center=`."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import Node, static
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort
from jaxde._core.state import State
from jaxde.algorithms.generation import PopulationMethod, Wrapper
from jaxde.operators.pruning import scaled_objectives
from jaxde.operators.selection import Trials

# Beyond this many, one sort is cheaper than a pass over the population for each.
_MOST_PICKED_SINGLY = 8


class CenterMember(Node):
    """Keep the mean of the best members in the population (Mousavirad and Rahnamayan).

    The last member makes no trial. Each generation it is overwritten, better or not, by the mean
    of the `n_best` best, serves as a donor, and is evaluated together with the trials. `GDE3`
    describes its form for several objectives.

    Attributes:
        n_best: How many members are averaged.
        include_center: Whether the old centre may be one of them. The paper leaves this open.
        overwrite: "center" overwrites the old centre, as the paper's Algorithm 1 does. "worst"
            overwrites the worst member, so old centres live on as ordinary members.
    """

    n_best: int = static(default=3)
    include_center: bool = static(default=False)
    overwrite: str = static(default="center")

    def __post_init__(self) -> None:
        self._set(
            n_best=check.count("n_best", self.n_best),
            include_center=check.flag("include_center", self.include_center),
            overwrite=check.choice("overwrite", self.overwrite, ("center", "worst")),
        )

    def position(self, state: State) -> Float[Array, " dim"]:
        """The mean of the best members, or of all that are left in a shrunken population."""
        last_counts = self.include_center or self.overwrite == "worst"
        candidates = state.size if last_counts else state.size - 1
        members = state.members.only(row_numbers(state.rows) < candidates)
        chosen = take(members.x, _best_rows(members, min(self.n_best, state.rows)))
        return chosen.mean(axis=0, where=(row_numbers(len(chosen)) < candidates)[:, None])

    def position_on_a_front(self, members: Members, rng: Sampler) -> Float[Array, " dim"]:
        """The mean of a random member of the best front, and of its neighbours in the objectives.

        Distant members of a front are good for different reasons, and their mean for none.
        """
        assert members.objectives is not None
        valid = ~jnp.isnan(members.value)
        places = scaled_objectives(members.objectives, valid)

        def best_by(tie_break: Float[Array, " n"]) -> Int[Array, " n"]:
            rows = argsort(tie_break)
            return take(rows, members.take(rows).order())

        first = best_by(rng.uniform(valid.shape, places.dtype))[0]
        distances = jnp.abs(places - take(places.T, first)[:, None]).sum(axis=0)
        return take(members.x, best_by(distances)[: self.n_best]).mean(axis=0)


class WithCenter(Wrapper):
    """A population method whose last living row is given to the centre member.

    Attributes:
        center: How the centre is chosen.
        box: The box that rounding must not carry the centre out of.
        due: Whether this generation has a centre.
    """

    center: CenterMember
    box: Box
    due: Bool[Array, ""]

    @classmethod
    def at(cls, state: State, inner: PopulationMethod, center: CenterMember, box: Box) -> Self:
        """The wrapper for the next generation. A jump or a cut generation has no centre."""
        due = state.remaining >= state.size
        return cls(inner, center, box, due if state.jumping is None else due & ~state.jumping)

    def arrange(self, state: State) -> State:
        members, last, position = state.members, state.size - 1, self.center.position(state)
        if self.center.overwrite == "worst":
            worst = jnp.where(self.due, take(members.order(), last), last)
            members = members.put(worst, members.take(last))
        state = self.inner.arrange(state.replace(members=members.only(~self._is_center(state))))
        is_center = self._is_center(state)
        x = jnp.where(is_center[:, None], self.box.clip(position)[None], state.members.x)
        return state.replace(members=state.members.replace(x=x).only(~is_center))

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], PyTree]:
        trials, notes = self.inner.propose(state, box, rng)
        points = jnp.where(self._is_center(state)[:, None], state.members.x, trials)
        return points, (take(points, state.size - 1), notes)

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        is_center = self._is_center(state)
        scored = trials.members.where(trials.live & is_center, state.members)
        state = state.replace(members=scored)
        own = Trials(trials.members, trials.live & ~is_center, trials.notes[1])
        return super().absorb(state, own, rng)

    def revise(
        self, state: State, box: Box, notes: PyTree, row: Int[Array, ""]
    ) -> Float[Array, " dim"]:
        trial = self.inner.revise(state, box, notes[1], row)
        return jnp.where(self._is_center(state, row), notes[0], trial)

    def accept(self, state: State, trial: Trials, row: Int[Array, ""]) -> State:
        live = trial.live & ~self._is_center(state, row)
        return self.inner.accept(state, trial.replace(live=live), row)

    def _is_center(self, state: State, row: Array | None = None) -> Bool[Array, "..."]:
        return self.due & ((row_numbers(state.rows) if row is None else row) == state.size - 1)


def _best_rows(members: Members, count: int) -> Int[Array, " count"]:
    if count > _MOST_PICKED_SINGLY:
        return members.order()[:count]
    rows = []
    for _ in range(count):
        rows.append(members.best_row())
        members = members.only(row_numbers(len(members.value)) != rows[-1])
    return jnp.stack(rows)
