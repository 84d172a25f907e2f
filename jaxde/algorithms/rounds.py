"""The plan that `Auto` follows: CMA-ES, a local search and differential evolution in turn."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.composite import Composite
from jaxde.algorithms.plan import Phase, Start

Flag = Bool[Array, ""]

_STRATEGY, _LOCAL = 0, 1
_HOP_POINTS = 8
_HOP, _HOP_NOISE, _RESTART = 17, 18, 19  # These draws stay apart from a first population's.
# A fifth of the budget is too little for a fresh start.
_PARTS_LEFT_WHEN_LATE = 5
_LOST_SPREADS = 10
_MOST_EVALS = 2.0**31 - 128  # The largest float32 that fits an int32.


class Rounds(Composite):
    """Runs an evolution strategy, a local search and any further parts, again and again.

    The local search starts from the strategy's best point, and the further parts start afresh.
    Only if the strategy has lost track of its best point does the next part get that as a member.
    The next round's strategy goes on from the best of their populations, or else from a random
    point. If the strategy had to stop short of converging and little of the budget is left after
    the local search, the strategy goes on instead.

    With `hops`, basin hopping comes before the strategy's first generation: some coordinates of
    the best point are redrawn a few times, and the local search starts from the best such point.

    Attributes:
        shares: For each part, the share of the remaining budget that it may spend. The local
            search's is a share of the whole budget.
        hops: The most hops. They also end once they have spent as much as one local search may.
        hop_evals: The most that the local search may spend in one hop.
        patient: Whether converged populations go on, so that they can meet a stopping rule.
    """

    shares: tuple[float, ...]
    hops: int = static()
    hop_evals: int
    patient: bool = static()

    def successor(self, index: int) -> int:
        return (index + 1) % len(self.parts)

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        # The first population may spend more than the strategy's share, as on a long list of x0.
        state = Composite.begin(self.replace(shares=(1.0, *self.shares[1:])), start, evaluate)
        more = 0 if self.hops else jnp.maximum(self._share(_STRATEGY, state) - state.nfev, 0)
        return _with_strategy(state, max_evals=state.nfev + more)

    def deadline(self, index: int, state: State) -> Int[Array, ""]:
        evals = self._share(index, state)
        if index == _LOCAL and self.hops:
            evals = jnp.where(_strategy_waits(state), jnp.int32(self.hop_evals), evals)
        return state.nfev + jnp.minimum(evals, state.remaining)

    def handed_over(self, start: Start, state: State, previous: State) -> Start:
        if previous is not state.memory.states[_LOCAL]:
            return start
        is_lost = _has_lost_its_best(state.memory.states[_STRATEGY])
        return start.replace(inherited=_as_row(previous.best.plain()).only(is_lost[None]))

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        loops, ended = [], []
        for index, part in enumerate(self.parts):
            own = list(part.phases(evaluate))
            if self.patient and index != _LOCAL:
                own = [_ignoring_convergence(phase) for phase in own]
            loops.append([self._within(index, phase) for phase in own])
            ended.append(functools.partial(self._has_ended, {index: own}))

        def searches(state: State) -> Flag:
            return ended[_STRATEGY](state) | (ended[_LOCAL](state) & self._hops_on(state))

        def resumes(state: State) -> Flag:
            return ended[_LOCAL](state) & ~self._hops_on(state) & _resumes(state)

        def moves_on(state: State) -> Flag:
            return ended[_LOCAL](state) & ~self._hops_on(state) & ~_resumes(state)

        phases = [*loops[_STRATEGY], Phase(self._begin_local, searches, repeats=False)]
        for index in range(_LOCAL, len(self.parts)):
            following = self.successor(index)
            begin = functools.partial(self._begin_part, index, following)
            step = self._begin_round if following == _STRATEGY else begin
            is_due = moves_on if index == _LOCAL else ended[index]
            phases += [*loops[index], Phase(step, is_due, repeats=False)]
        return [*phases, Phase(self._resume, resumes, repeats=False)]

    def _part(self, index: int, state: State) -> State:
        """A part keeps the budget that it began with, unless the whole run has less left."""
        part: State = state.memory.states[index]
        return part.replace(max_evals=part.nfev + jnp.minimum(part.remaining, state.remaining))

    def _share(self, index: int, state: State) -> Int[Array, ""]:
        whole = state.horizon if index == _LOCAL else _left(state)
        evals = jnp.ceil(jnp.float32(self.shares[index]) * whole.astype(jnp.float32))
        return jnp.minimum(jnp.minimum(evals, _MOST_EVALS).astype(jnp.int32), whole)

    def _hops_on(self, state: State) -> Flag:
        if not self.hops:
            return jnp.bool_(False)
        is_early = (state.memory.starts <= self.hops) & (state.nfev < self._share(_LOCAL, state))
        return _strategy_waits(state) & is_early

    def _begin_local(self, state: State, evaluate: Evaluator) -> State:
        """Begin the local search at the strategy's best point, or after a hop."""
        point = state.memory.states[_STRATEGY].best.plain()
        if self.hops:
            is_hop = state.memory.active == _LOCAL
            count = jnp.where(is_hop, jnp.minimum(state.remaining, _HOP_POINTS), 0)
            rng = state.stream.spawn(state.memory.starts).sampler
            hops = evaluate(_hops(state.best.x, evaluate.box, rng(_HOP)), count, rng(_HOP_NOISE))
            point = hops.take(hops.best_row()).where(is_hop, point)
            state = state.replace(nfev=state.nfev + count)
        start = self._start(_LOCAL, state).replace(inherited=_as_row(point), least_inherited=1)
        return self._begun(_LOCAL, start, state, evaluate)

    def _begin_round(self, state: State, evaluate: Evaluator) -> State:
        start, parts, box = self._start(_STRATEGY, state), state.memory.states, evaluate.box
        if self.successor(_LOCAL) == _STRATEGY:
            unit = start.stream.sampler(_RESTART).uniform((1, box.dim), box.dtype)
            start = start.replace(x0=box.at(unit))
        else:
            best, members = self._best_population(state)
            others = members.only(jnp.any(members.x != best.x, axis=1))
            start = start.replace(inherited=best.concatenate(others), least_inherited=len(others.x))
        state = self._begun(_STRATEGY, start, state, evaluate)
        # A population that has already converged would make the tolerance far too fine.
        convergence = state.memory.states[_STRATEGY].convergence
        spread = jnp.maximum(parts[_STRATEGY].convergence.first_spread, convergence.first_spread)
        return _with_strategy(state, convergence=convergence.replace(first_spread=spread))

    def _best_population(self, state: State) -> tuple[Members, Members]:
        """The best point of the parts that follow the local search, and its part's members."""
        *earlier, (best, members) = (
            (part.best.plain(), self._showing(state, part).members)
            for part in state.memory.states[_LOCAL + 1 :]
        )
        for other in earlier:
            best, members = tree_where(other[0].beats(best), other, (best, members))
        return _as_row(best), members

    def _resume(self, state: State, evaluate: Evaluator) -> State:
        more = jnp.where(_is_late(state), state.remaining, self._share(_STRATEGY, state))
        state = _with_strategy(state, max_evals=state.memory.states[_STRATEGY].nfev + more)
        memory = state.memory._replace(active=jnp.int32(_STRATEGY))
        state = state.replace(nit=state.nit + 1, memory=memory)
        return self._showing(state, memory.states[_STRATEGY])


def _hops(best: Float[Array, " dim"], box: Box, rng: Sampler) -> Float[Array, "points dim"]:
    """Points that keep some coordinates of the best one, but never all that can move."""
    units = rng.uniform((_HOP_POINTS + 2, box.dim), box.dtype)
    chances, share = jnp.where(box.width > 0, units[-1], 0), units[-2, 0]
    kept = (chances < share) & (chances < chances.max())
    return jnp.where(kept[None], best[None], box.at(units[:_HOP_POINTS]))


def _has_lost_its_best(strategy: State) -> Flag:
    """Whether the best point is far better than the last samples, as an x0 in a narrow well is."""
    least, most = jnp.nanmin(strategy.members.value), jnp.nanmax(strategy.members.value)
    return least - strategy.best.value > _LOST_SPREADS * (most - least)


def _strategy_waits(state: State) -> Flag:
    return state.memory.states[_STRATEGY].nit == 0


def _resumes(state: State) -> Flag:
    has_converged = state.memory.states[_STRATEGY].convergence.reached
    return _strategy_waits(state) | (~has_converged & _is_late(state))


def _is_late(state: State) -> Flag:
    return state.remaining < state.horizon // _PARTS_LEFT_WHEN_LATE


def _left(state: State) -> Int[Array, ""]:
    """The remaining budget, or the usual one if there is no limit."""
    return jnp.minimum(state.remaining, state.horizon)


def _with_strategy(state: State, **changes: object) -> State:
    first, *others = state.memory.states
    return state.replace(memory=state.memory._replace(states=(first.replace(**changes), *others)))


def _as_row(point: Members) -> Members:
    return jax.tree.map(lambda array: array[None], point)


def _ignoring_convergence(phase: Phase) -> Phase:
    def applies(state: State) -> Flag:
        convergence = state.convergence.replace(reached=jnp.bool_(False))
        return phase.applies(state.replace(convergence=convergence))

    return phase._replace(applies=applies)
