"""The plan that `Auto` follows: CMA-ES, a local search and differential evolution in turn."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxde._core.members import Members
from jaxde._core.pytree import static, tree_where
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.composite import Composite
from jaxde.algorithms.handover import (
    HOP_POINTS,
    along_valley,
    ends_on_a_slope,
    has_lost_its_best,
    hop_points,
    is_behind,
    is_hop,
)
from jaxde.algorithms.plan import Phase, Start

Flag = Bool[Array, ""]

_STRATEGY, _LOCAL, _SMALL_DE, _LARGE_DE = range(4)
_HOP, _HOP_NOISE, _RESTART = 17, 18, 19  # These draws stay apart from a first population's.
# A fifth of the budget is too little for a fresh start.
_PARTS_LEFT_WHEN_LATE = 5
_MOST_EVALS = 2.0**31 - 128  # The largest float32 that fits an int32.


class Rounds(Composite):
    """Runs an evolution strategy, a local search and up to two forms of DE, again and again.

    The local search starts from the strategy's best point, and the small DE starts afresh. Only if
    the strategy has lost track of its best point does DE get that as a member. The next round's
    strategy goes on from DE's best population, or else from a random point. If the strategy had to
    stop short of converging and little of the budget is left after the local search, the strategy
    goes on instead. It also goes on once, with half of what is left, if the local search has ended
    on a slope.

    The strategy may yield before it has converged. Then the large DE follows the local search, and
    starts along the valley that the strategy has found. Without a large DE, the local search gets
    more evaluations, and the strategy goes on afterwards.

    With `hops`, basin hopping comes before the strategy's first generation: some coordinates of
    the best point are redrawn a few times, and the local search starts from the best such point.
    That search gives up once it settles in a basin that is worse than the best one. Hopping gets
    a second, longer turn if the strategy and its local search do not find as good a point.

    Attributes:
        shares: For each part, the share of the remaining budget that it may spend. The local
            search's is a share of the whole budget.
        hops: The most hops of the first turn; both turns together may make twice as many. The
            share of the local search also limits them.
        early_evals: The most that the local search may spend while the strategy waits for it.
        patient: Whether converged populations go on, so that they can meet a stopping rule.
        runs_both: Whether the large DE also follows the small one.
    """

    shares: tuple[float, ...]
    hops: int = static()
    early_evals: int
    patient: bool = static()
    runs_both: bool = static()

    def successor(self, index: int) -> int:
        is_last = index == len(self.parts) - 1 or (index == _SMALL_DE and not self.runs_both)
        return _STRATEGY if is_last else index + 1

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        # The first population may spend more than the strategy's share, as on a long list of x0.
        state = Composite.begin(self.replace(shares=(1.0, *self.shares[1:])), start, evaluate)
        more = 0 if self.hops else jnp.maximum(self._share(_STRATEGY, state) - state.nfev, 0)
        return _with_part(_STRATEGY, state, max_evals=state.nfev + more)

    def deadline(self, index: int, state: State) -> Int[Array, ""]:
        evals = self._share(index, state)
        if index == _LOCAL:
            evals = jnp.where(self._strategy_waits(state), jnp.int32(self.early_evals), evals)
        return state.nfev + jnp.minimum(evals, state.remaining)

    def handed_over(self, start: Start, state: State, previous: State) -> Start:
        if previous is not state.memory.states[_LOCAL]:
            return start
        is_lost = has_lost_its_best(state.memory.states[_STRATEGY])
        return start.replace(inherited=_as_row(previous.best.plain()).only(is_lost[None]))

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        loops, ended = [], []
        for index, part in enumerate(self.parts):
            own = list(part.phases(evaluate))
            if self.patient and index != _LOCAL:
                own = [_ignoring_convergence(phase) for phase in own]
            loops.append([self._within(index, phase) for phase in own])
            ended.append(functools.partial(self._has_ended, {index: own}))

        def is_due(index: int, state: State) -> Flag:
            """Whether the part of this number is to begin."""
            if index == _LOCAL:
                return ended[_STRATEGY](state) | (ended[_LOCAL](state) & self._hops_on(state))
            moves_on = ended[_LOCAL](state) & ~self._hops_on(state) & ~self._resumes(state)
            due = moves_on & (jnp.where(_yields(state), _LARGE_DE, self.successor(_LOCAL)) == index)
            for earlier in range(_SMALL_DE, len(self.parts)):
                if self.successor(earlier) == index:
                    due |= ended[earlier](state)
            return due

        def resumes(state: State) -> Flag:
            return ended[_LOCAL](state) & ~self._hops_on(state) & self._resumes(state)

        begins = {
            _LOCAL: self._begin_local,
            _SMALL_DE: self._begin_small,
            _LARGE_DE: self._begin_large,
        }
        phases = list(loops[_STRATEGY])
        for index in range(_LOCAL, len(self.parts)):
            begin = Phase(begins[index], functools.partial(is_due, index), repeats=False)
            # The strategy and the local search take turns too often for two programs.
            group = _STRATEGY if index == _LOCAL else index
            is_rare = index == _LARGE_DE and not self.runs_both
            phases += [own._replace(group=group, is_rare=is_rare) for own in (begin, *loops[index])]
        return [
            *phases,
            Phase(self._begin_round, functools.partial(is_due, _STRATEGY), repeats=False),
            Phase(self._resume, resumes, repeats=False),
        ]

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
        strategy, local = state.memory.states[:_SMALL_DE]
        share, starts = self._share(_LOCAL, state), state.memory.starts
        # Without DE, the strategy leaves nothing for a second turn.
        first_share = share // 4 if len(self.parts) > _SMALL_DE else share
        is_early = (starts <= self.hops) & (state.nfev < first_share)
        has_room = (starts <= 2 * self.hops) & (state.nfev - strategy.nfev < 2 * share)
        is_wanted = is_hop(local) | (is_behind(local, state) & ~self._resumes(state))
        return jnp.where(self._strategy_waits(state), is_early, has_room & is_wanted)

    def _strategy_waits(self, state: State) -> Flag:
        """Whether the local search runs early, so that the strategy is to go on after it."""
        if self.hops:
            return state.memory.states[_STRATEGY].nit == 0
        return _yields(state) & (len(self.parts) <= _LARGE_DE)

    def _resumes(self, state: State) -> Flag:
        strategy = state.memory.states[_STRATEGY]
        is_unfinished = ~strategy.convergence.reached | _yields(state)
        goes_on = _is_at_a_kink(state) | (is_unfinished & _is_late(state))
        return (strategy.nit == 0) | self._strategy_waits(state) | goes_on

    def _begin_local(self, state: State, evaluate: Evaluator) -> State:
        """Begin the local search at the strategy's best point, or after a hop."""
        point = state.memory.states[_STRATEGY].best.plain()
        if self.hops:
            hops_now = state.memory.active == _LOCAL
            count = jnp.where(hops_now, jnp.minimum(state.remaining, HOP_POINTS), 0)
            rng = state.stream.spawn(state.memory.starts).sampler
            points = hop_points(state.best.x, evaluate.box, rng(_HOP))
            hops = evaluate(points, count, rng(_HOP_NOISE))
            point = hops.take(hops.best_row()).where(hops_now, point)
            state = state.replace(nfev=state.nfev + count)
        start = self._start(_LOCAL, state).replace(inherited=_as_row(point), least_inherited=1)
        begun = self._begun(_LOCAL, start, state, evaluate)
        if not self.hops:
            return begun
        search = begun.memory.states[_LOCAL].memory
        rival = jnp.where(hops_now, state.best.value, search.rival)
        return _with_part(_LOCAL, begun, memory=search.replace(rival=rival))

    def _begin_small(self, state: State, evaluate: Evaluator) -> State:
        return self._begin_part(_LOCAL, _SMALL_DE, state, evaluate)

    def _begin_large(self, state: State, evaluate: Evaluator) -> State:
        start, box, best = self._start(_LARGE_DE, state), evaluate.box, state.best.x
        strategy = state.memory.states[_STRATEGY]
        shape = self.parts[_LARGE_DE].first_size, box.dim
        points = box.at(start.stream.sampler(_RESTART).uniform(shape, box.dtype))
        narrowed = along_valley(points, best, strategy.memory.gaussian.factor, box)
        narrowed = narrowed.at[0].set(jnp.where(has_lost_its_best(strategy), best, narrowed[0]))
        start = start.replace(x0=jnp.where(_yields(state), narrowed, points))
        return self._begun(_LARGE_DE, start, state, evaluate)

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
        state = _with_part(_STRATEGY, state, convergence=convergence.replace(first_spread=spread))
        return _with_survey(state, may_yield=~_is_late(state))

    def _best_population(self, state: State) -> tuple[Members, Members]:
        """The best point of this round's DE, and the members of the part that found it."""
        small, *others = (
            (part.best.plain(), self._showing(state, part).members)
            for part in state.memory.states[_SMALL_DE:]
        )
        best, members = small
        for large in others:
            is_better = self.runs_both & ~small[0].beats(large[0])
            best, members = tree_where(_yields(state) | is_better, large, small)
        return _as_row(best), members

    def _resume(self, state: State, evaluate: Evaluator) -> State:
        strategy = state.memory.states[_STRATEGY]
        more = jnp.where(_is_at_a_kink(state), _left(state) // 2, self._share(_STRATEGY, state))
        more = jnp.where(_is_late(state), state.remaining, more)
        convergence = strategy.convergence.replace(reached=jnp.bool_(False))
        state = _with_part(
            _STRATEGY, state, max_evals=strategy.nfev + more, convergence=convergence
        )
        state = _with_survey(state, may_yield=strategy.nit == 0, yields=jnp.bool_(False))
        memory = state.memory._replace(active=jnp.int32(_STRATEGY))
        state = state.replace(nit=state.nit + 1, memory=memory)
        return self._showing(state, memory.states[_STRATEGY])


def _yields(state: State) -> Flag:
    return state.memory.states[_STRATEGY].memory.survey.yields


def _is_at_a_kink(state: State) -> Flag:
    """Whether the local search could not finish what the strategy's first share has left undone."""
    strategy, local = state.memory.states[:_SMALL_DE]
    was_cut_short = strategy.memory.survey.may_yield & ~strategy.convergence.reached
    return was_cut_short & (strategy.nit > 0) & ~is_hop(local) & ends_on_a_slope(local, strategy)


def _is_late(state: State) -> Flag:
    return state.remaining < state.horizon // _PARTS_LEFT_WHEN_LATE


def _left(state: State) -> Int[Array, ""]:
    """The remaining budget, or the usual one if there is no limit."""
    return jnp.minimum(state.remaining, state.horizon)


def _with_part(index: int, state: State, **changes: object) -> State:
    parts = list(state.memory.states)
    parts[index] = parts[index].replace(**changes)
    return state.replace(memory=state.memory._replace(states=tuple(parts)))


def _with_survey(state: State, **changes: object) -> State:
    memory = state.memory.states[_STRATEGY].memory
    return _with_part(
        _STRATEGY, state, memory=memory._replace(survey=memory.survey.replace(**changes))
    )


def _as_row(point: Members) -> Members:
    return jax.tree.map(lambda array: array[None], point)


def _ignoring_convergence(phase: Phase) -> Phase:
    def applies(state: State) -> Flag:
        convergence = state.convergence.replace(reached=jnp.bool_(False))
        return phase.applies(state.replace(convergence=convergence))

    return phase._replace(applies=applies)
