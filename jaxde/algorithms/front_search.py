"""The generation of the default of `pareto`, for constraints and discrete variables.

Trials mix several kinds of DE step, mostly between members that are near in their objectives.
Members and trials then compete all together, and copies rank after the infeasible points.

Every point carries a linear model of the constraints. The first comes from finite differences.
A trial inherits its parent's, and corrects it by Broyden's update. The model moves a trial onto
the equalities before it is evaluated. If it misses them, its row makes Newton steps in the next
generations, in place of new trials. Some trials follow the inequalities in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.dominance import dominates
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.space import Space
from jaxde._problem.vectors import require_one_length
from jaxde.algorithms.method import ABSORB, EVALUATE, PROPOSE
from jaxde.operators import linear_constraints as linear
from jaxde.operators.crossover import binomial
from jaxde.operators.linear_constraints import Margins, Points, Slopes
from jaxde.operators.pruning import scaled_objectives, survivors

Rows = Int[Array, " n"]

# Shares of the trials: at the front's ends, with near donors, with few changes, and with a kick.
_AT_ENDS, _NEARBY, _FEW_CHANGES, _KICKED = 0.1, 0.75, 0.55, 0.2
_CANDIDATES_PER_DONOR = 16
# Always following inequalities would keep the search from crossing infeasible regions.
_KEPT_INSIDE, _BROUGHT_BACK = 0.25, 0.5
_STEPS_TO_EQUALITY, _STEPS_TO_INEQUALITY = 8, 2
# As shares of the box: the step of a finite difference, and a band that counts as an equality.
_PROBE, _THIN = 0.1, 0.01
_MOST_SLOPES_PER_POINT, _FEWEST_COLUMNS = 2**13, 16


class Models(NamedTuple):
    """What is known about the constraints.

    Attributes:
        columns: The limits that are modelled, which are all unless there are very many.
        half_widths: For each of those, half the distance to the limit that faces it.
        trials: The last trials.
        steps: For each of them the number of its next correction, or 0 if it gets none.
        slopes: The slopes at the last trials, and then those at the members.
    """

    columns: Int[Array, " limits"]
    half_widths: Float[Array, " limits"]
    trials: Members
    steps: Rows
    slopes: Slopes

    def margins(self, members: Members) -> Margins:
        """The margins of the limits that are modelled."""
        return take(jnp.asarray(members.constraints).T, self.columns).T

    def are_equalities(self, slopes: Slopes) -> Bool[Array, "n limits"]:
        """Which limits leave too thin a band to be met by chance."""
        return self.half_widths[None] <= _THIN * linear.lengths(slopes)


def feasible(members: Members) -> Bool[Array, " n"]:
    """Which members the ranking accepts, and have no NaN among their objectives."""
    valid = ~jnp.isnan(members.value)
    return valid if members.infeasibility is None else valid & (members.infeasibility <= 0)


def first_models(members: Members, box: Box) -> Models:
    """Models without slopes, which the first trials will measure."""
    size, margins = len(members.x), jnp.asarray(members.constraints)
    widths = linear.half_widths(margins)
    # Equalities matter most, and then the limits that are violated most often.
    urgency = (margins > 0).astype(box.dtype).mean(axis=0) + jnp.where(widths < jnp.inf, 1, 0)
    columns = argsort(-urgency)[: max(_MOST_SLOPES_PER_POINT // box.dim, _FEWEST_COLUMNS)]
    slopes = jnp.zeros((2 * size, len(columns), box.dim), box.dtype)
    return Models(columns, take(widths, columns), members, jnp.zeros(size, jnp.int32), slopes)


def generation(state: State, evaluate: Evaluator) -> State:
    """Make one generation. `state.memory` holds the `Models`, if there are constraints."""
    space = evaluate.problem.space
    rng, count = state.stream.sampler(PROPOSE), state.affordable(state.rows)
    points, parents = _varied(state.members, evaluate.box, rng)
    if state.memory is not None:
        points, parents = _guided(state, points, parents, space, rng)
    trials, parents = evaluate.with_notes(points, count, state.stream.sampler(EVALUATE), parents)
    require_one_length(*(jnp.asarray(each.objectives).shape[1] for each in (state.members, trials)))
    pool = trials.concatenate(state.members)
    chosen = _chosen(pool, count)
    if state.memory is not None:
        models = _learned(state, trials, parents, space, state.stream.sampler(ABSORB))
        slopes = jnp.concatenate([models.slopes[: state.rows], take(models.slopes, chosen)])
        state = state.replace(memory=models._replace(slopes=slopes))
    return state.replace(members=pool.take(chosen)).counted(trials, count)


def _chosen(pool: Members, evaluated: Int[Array, ""]) -> Rows:
    """The next members, from the trials and the members. Of two equals, the trial stays."""
    size, rows = len(pool.x) // 2, row_numbers(len(pool.x))
    objectives = jnp.asarray(pool.objectives)
    exists = (rows < evaluated) | (rows >= size)
    excess = jnp.zeros_like(pool.value) if pool.infeasibility is None else pool.infeasibility
    same = (rows[:, None] < rows[None]) & exists[:, None]
    for column in (excess, *objectives.T):
        same &= column[:, None] == column[None]
    is_copy = same.any(axis=0)
    rank = jnp.where(is_copy, jnp.maximum(excess, jnp.finfo(excess.dtype).max), excess)
    rank = jnp.where(jnp.isnan(pool.value), jnp.inf, rank)
    pruning = "area" if objectives.shape[1] == 2 else "shifted"
    rank = jnp.where(survivors(objectives, feasible(pool) & ~is_copy, size, pruning), -1, rank)
    return argsort(jnp.where(exists, rank, jnp.nan))[:size]


def _varied(members: Members, box: Box, rng: Sampler) -> tuple[Points, Rows]:
    """As many trials as there are members, and the member that each takes after."""
    x, (size, dim), usable = members.x, members.x.shape, feasible(members)
    objectives = jnp.asarray(members.objectives)
    ends = jax.lax.argmin(jnp.where(usable[:, None], objectives, jnp.inf), 0, jnp.int32)
    at_end = rng.bernoulli(_AT_ENDS, (size,)) & usable.any()
    rows = jnp.where(at_end, take(ends, rng.below(len(ends), (size,))), row_numbers(size))
    other, plus, minus = _donors(members, rows, rng)
    base = jnp.where(rng.bernoulli(0.5, (size,)), rows, other)
    F = 0.3 * 3 ** rng.uniform((size,), x.dtype)
    mutant = take(x, base) + F[:, None] * (take(x, plus) - take(x, minus))
    has_few = rng.bernoulli(_FEW_CHANGES, (size,))
    from_mutant = binomial(rng, jnp.where(has_few, 0.1, 0.9)[:, None], (size, dim))
    trial = jnp.where(from_mutant, mutant, take(x, rows))
    # Differences cannot bring back a range of a variable that all members have left.
    kick = (2 * rng.uniform((size,), x.dtype) - 1) ** 5
    kicked = jnp.where(rng.bernoulli(_KICKED, (size,)), rng.below(dim, (size,)), -1)
    trial += jnp.where(kicked[:, None] == row_numbers(dim)[None], jnp.outer(kick, box.width), 0)
    return box.clip(trial), jnp.where(has_few, rows, base)


def _donors(members: Members, rows: Rows, rng: Sampler) -> list[Rows]:
    """Three other members per row: mostly, each is the nearest of a few in its objectives."""
    size, valid = len(members.x), ~jnp.isnan(members.value)
    shape, is_near = (size, _CANDIDATES_PER_DONOR), rng.bernoulli(_NEARBY, (size,))
    places = scaled_objectives(jnp.asarray(members.objectives), valid)
    donors = [rows]
    for _ in range(3):
        candidates = rng.below(size, shape)
        gaps = (jnp.abs(take(each, candidates) - take(each, rows)[:, None]) for each in places)
        distances = jnp.where(is_near[:, None], sum(gaps), 0)
        for taken in donors:
            distances = jnp.where(candidates == taken[:, None], jnp.inf, distances)
        nearest = jax.lax.argmin(distances, 1, jnp.int32)
        donors.append(jax.vmap(take)(candidates, nearest))
    return donors[1:]


def _guided(
    state: State, points: Points, parents: Rows, space: Space, rng: Sampler
) -> tuple[Points, Rows]:
    """The points to evaluate, and the rows of their parents among the last trials and members."""
    models: Models = state.memory
    box, size, waits = _inner_box(space), state.rows, models.steps > 0
    probed = _probed(state)
    is_probe = probed.any(axis=1)
    parents = jnp.where(waits, row_numbers(size), size + parents)
    parents = jnp.where(is_probe, size + state.members.best_row(), parents)
    parent = models.trials.concatenate(state.members).take(parents)
    slopes, start = take(models.slopes, parents), _rounded(parent.x, space)
    is_equality = models.are_equalities(slopes)
    follows_all = waits | (feasible(parent) & rng.bernoulli(_KEPT_INSIDE, (size,)))
    margins = jnp.where(is_equality | follows_all[:, None], models.margins(parent), jnp.nan)
    depths = jnp.where(is_equality, models.half_widths[None], 0)

    def met(x: Points, movable: Bool[Array, " dim"] | None = None) -> Points:
        expected = linear.predicted(margins, slopes, x - start, box)
        return linear.met(x, expected, slopes, depths, box, movable)

    points, stride = jnp.where(waits[:, None], parent.x, points), _PROBE * box.width
    if (whole := _whole(space)) is None:
        points = met(points)
    else:
        half = jnp.where(whole, 0.5, 0).astype(box.dtype)
        rounded = _rounded(points, space)
        moved = met(rounded)
        # Rounding at random keeps the mean of a step that is shorter than a half.
        noise = (2 * rng.uniform(points.shape, box.dtype) - 1) * half[None]
        points = jnp.where(moved == rounded, points, moved + noise)
        points = jnp.where(whole[None], points, met(_rounded(points, space), ~whole))
        stride = jnp.maximum(stride, 2 * half)
    inwards = jnp.where(start < box.center[None], stride[None], -stride[None])
    probes = jnp.where(probed, box.clip(start + inwards), parent.x)
    return jnp.where(is_probe[:, None], probes, points), parents


def _learned(state: State, trials: Members, parents: Rows, space: Space, rng: Sampler) -> Models:
    """The models with these trials in place of the last ones."""
    models: Models = state.memory
    box, size, probed = _inner_box(space), state.rows, _probed(state)
    parent = models.trials.concatenate(state.members).take(parents)
    step, margins = _rounded(trials.x, space) - _rounded(parent.x, space), models.margins(trials)
    inherited = take(models.slopes, parents)
    error = margins - linear.predicted(models.margins(parent), inherited, step, box)
    own = linear.corrected(inherited, step, error, box)
    measured = jnp.where(probed[:, None, :], own, 0).sum(axis=0, keepdims=True)
    slopes = jnp.concatenate([own, models.slopes[size:]])
    slopes = jnp.where(probed.any(axis=0)[None, None], measured, slopes)

    misses_equality = ((margins > 0) & models.are_equalities(slopes[:size])).any(axis=1)
    ours, theirs = jnp.asarray(trials.objectives), jnp.asarray(state.members.objectives)
    is_beaten = (feasible(state.members)[:, None] & dominates(theirs[:, None], ours[None])).any(0)
    has_left = (models.steps > 0) | feasible(parent)
    is_promising = has_left & ~is_beaten & rng.bernoulli(_BROUGHT_BACK, (size,))
    most = jnp.where(is_promising, _STEPS_TO_INEQUALITY, 0)
    most = jnp.where(misses_equality, _STEPS_TO_EQUALITY, most).astype(jnp.int32)
    goes_on = (margins > 0).any(axis=1) & jnp.isfinite(jnp.asarray(trials.violation))
    goes_on &= (models.steps < most) & (step != 0).any(axis=1)
    steps = jnp.where(goes_on, models.steps + 1, 0)
    return models._replace(trials=trials, steps=steps, slopes=slopes)


def _probed(state: State) -> Bool[Array, "n dim"]:
    """The first trials of a run each measure the slopes along one coordinate."""
    size, dim = state.members.x.shape
    numbers = jnp.minimum(state.nit, dim) * size + row_numbers(size)
    return numbers[:, None] == row_numbers(dim)[None]


def _whole(space: Space) -> Bool[Array, " dim"] | None:
    """The search coordinates that count in whole steps."""
    if space.integrality is None:
        return None
    whole = jnp.asarray(space.integrality)
    return whole if space.bounds.log is None else whole & ~jnp.asarray(space.bounds.log)


def _inner_box(space: Space) -> Box:
    """The box without the halves by which the ranges of integers are widened."""
    box, whole = space.box, _whole(space)
    if whole is None:
        return box
    half = jnp.where(whole, 0.5, 0).astype(box.dtype)
    return box.replace(lower=box.lower + half, upper=box.upper - half)


def _rounded(x: Points, space: Space) -> Points:
    """The points as the constraints see them."""
    whole = _whole(space)
    return x if whole is None else jnp.where(whole[None], space.encode(space.decode(x)), x)


def as_wide_as(kept: Members, trials: Members) -> Members:
    """A host's constraints have another number of columns under `jit`, where a state may go on."""
    if kept.constraints is None or trials.constraints is None:
        return trials
    spare = kept.constraints.shape[-1] - trials.constraints.shape[-1]
    unknown = jnp.asarray(jnp.inf, trials.constraints.dtype)
    return trials.replace(
        constraints=jax.lax.pad(trials.constraints, unknown, [(0, 0, 0), (0, spare, 0)])
    )
