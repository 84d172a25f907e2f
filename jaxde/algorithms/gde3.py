"""Generalized differential evolution, for several objectives."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.dominance import dominates
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static
from jaxde._core.random import Sampler
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.vectors import require_one_length
from jaxde.algorithms.center import CenterMember
from jaxde.algorithms.de import DE
from jaxde.algorithms.front_search import Models, as_wide_as, feasible, first_models, generation
from jaxde.algorithms.generation import Wrapper
from jaxde.algorithms.jumping import WithJump
from jaxde.algorithms.plan import Optimizer
from jaxde.operators.mutation import Strategy
from jaxde.operators.pruning import PRUNINGS, survivors
from jaxde.operators.selection import Trials


class GDE3(DE):
    """Generalized differential evolution 3, on which the default of `jaxde.pareto` is built.

    Trials are built as in `DE`. A trial u then meets its parent x:

    1. If either is infeasible, u replaces x unless its summed violation is greater.
    2. Otherwise u replaces x if it is no worse in any objective, and is dropped if x dominates
       it. If neither dominates the other, both are kept.
    3. The population is cut back to its size. Whole non-dominated fronts stay while they fit. From
       the next, the most crowded member is removed, the crowding is computed again, and so on.

    The paper compares each constraint's violation by itself in step 1, and always measures room
    by crowding distance. With one objective, step 2 never keeps both, so `minimize` runs it as
    plain DE.

    The two additions are jaxde's own. With `center=`, the last trial of each generation is the mean
    of `n_best` members: a random one of the best front, and its nearest neighbours there in the
    objectives. It is selected like any trial, so it cannot push out a better point. With `jump=`,
    the feasible members and their feasible opposites all enter step 3.

    Kukkonen and Lampinen, "GDE3: The third evolution step of generalized differential evolution"
    (2005), https://doi.org/10.1109/CEC.2005.1554717.

    Attributes:
        pop_size: The number of members, and so the most points in the front; 100 by default.
        F: The scale factor, as in `DE`.
        CR: The crossover rate. The low default changes few variables at a time. Try 0.9 if the
            variables are strongly coupled.
        strategy: As in `DE`, but without the bases that need a single best point.
        repair: As in `DE`.
        pruning: How room is measured in step 3: "crowding", "shifted" or "area", as described in
            `operators.pruning.survivors`. By default it is "crowding" for two objectives and
            "shifted" for more, where crowding distance spreads points poorly.

    Example:
        >>> import jaxde
        >>> front = jaxde.pareto(
        ...     lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)], algorithm=GDE3(20), max_evals=600
        ... )
        >>> int(front.mask.sum())
        20
    """

    CR: float | jax.Array = 0.1
    pruning: str | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pruning is not None:
            self._set(pruning=check.choice("pruning", self.pruning, PRUNINGS))

    def check_several_objectives(self) -> None:
        if "best" in Strategy.parse(self.strategy).base:
            raise ValueError(
                f"GDE3 cannot use the strategy {self.strategy} with several objectives: that needs "
                "the members in one order from best to worst, and the members of a front have none."
            )
        if self.center is not None and self.center != CenterMember(self.center.n_best):
            raise ValueError(
                "With several objectives, the center member competes like any trial. Leave "
                "include_center and overwrite at their defaults."
            )
        if self.is_sequential or not self.accept_ties:
            raise ValueError(
                "With several objectives, GDE3 selects among all trials at once and accepts ties. "
                "Leave updating and accept_ties at their defaults."
            )

    def for_state(self, rows: int, planned_evals: int | None) -> Optimizer:
        # A state of the default also holds models of the constraints, which must be carried along.
        if planned_evals is None or type(self) is not GDE3:
            return self
        return AutoFront(**vars(self), _is_plain=True)

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        if state.members.objectives is None:
            return super().iterate(state, evaluate)
        method = Wrapper(self) if self.jump is None else WithJump(Wrapper(self), self.jump)
        return method.iterate(state, evaluate)

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], PyTree]:
        trials, notes = super().propose(state, box, rng)
        if self.center is None or state.members.objectives is None:
            return trials, notes
        center = self.center.position_on_a_front(state.members, rng)
        return trials.at[-1].set(box.clip(center) if box.bounded else center), notes

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        parents, offspring = state.members, trials.members
        if parents.objectives is None or offspring.objectives is None:
            return super().absorb(state, trials, rng)
        old, new = parents.objectives, offspring.objectives
        require_one_length(old.shape[1], new.shape[1])
        comparable = feasible(parents) & feasible(offspring)
        replaces = jnp.where(comparable, (new <= old).all(axis=1), _no_worse(offspring, parents))
        joins = comparable & ~replaces & ~dominates(old, new)
        if state.jumping is not None:
            # An opposite owes nothing to the member in its row, so the two do not meet.
            is_pooled = comparable & state.jumping
            replaces, joins = replaces & ~is_pooled, joins | is_pooled
        members = offspring.where(trials.live & replaces, parents)
        return state.replace(members=self._cut_back(members, offspring, trials.live & joins))

    def _cut_back(self, members: Members, offspring: Members, joins: Bool[Array, " n"]) -> Members:
        """Choose as many as there are members, from them and the feasible offspring that join."""
        pool, size = members.concatenate(offspring), len(joins)
        assert pool.objectives is not None
        pruning = self.pruning or ("crowding" if pool.objectives.shape[1] == 2 else "shifted")
        kept = survivors(
            pool.objectives, jnp.concatenate([feasible(members), joins]), size, pruning
        )
        rows, joined = row_numbers(size), joins.sum(dtype=jnp.int32)
        chosen = jax.lax.sort(jnp.where(kept, row_numbers(2 * size), 2 * size))[:size]
        # If too few are feasible, the least violating of the others fill the rows that are left.
        others = take(members.unchecked(objectives=None).order(), jnp.maximum(rows - joined, 0))
        return pool.take(jnp.where(chosen < 2 * size, chosen, others))


class AutoFront(GDE3):
    """The default of `pareto`: `GDE3`, or `front_search` with constraints or discrete variables."""

    # For a `GDE3` that goes on from a state of this class: only carry the models along.
    _is_plain: bool = static(default=False, kw_only=True)

    reads_constraints: ClassVar[bool] = True
    takes_any_points: ClassVar[bool] = False

    def planned_evals(self, max_evals: ArrayLike | None, dim: int) -> int | None:
        # No size depends on the budget. This only tells its states from those of GDE3.
        return UNLIMITED

    def for_state(self, rows: int, planned_evals: int | None) -> Optimizer:
        return GDE3() if planned_evals is None else self

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Models | None:
        return None if members.constraints is None else first_models(members, box)

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        space, rank = evaluate.problem.space, evaluate.rank
        evaluate = evaluate.replace(rank=lambda trials: rank(as_wide_as(state.best, trials)))
        if self._is_plain or (state.memory is None and space.integrality is None):
            return super().iterate(state, evaluate)
        return generation(state, evaluate)


def _no_worse(offspring: Members, parents: Members) -> Bool[Array, " n"]:
    """Which offspring are as near to feasible as their parents. NaN is the farthest."""
    valid = ~jnp.isnan(offspring.value) | jnp.isnan(parents.value)
    if offspring.infeasibility is None or parents.infeasibility is None:
        return valid
    return valid & (offspring.infeasibility <= parents.infeasibility)
