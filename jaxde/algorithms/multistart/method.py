"""The method of `minima`: its searches share one batch of points and one archive."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.branching import when
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import is_traced, static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.method import Generations, Method
from jaxde.algorithms.multistart import slack, starts, tasks
from jaxde.algorithms.multistart.archive import Archive
from jaxde.algorithms.multistart.basins import TESTED, Neighbours, tie
from jaxde.algorithms.multistart.search import Search, Task, is_sound
from jaxde.algorithms.multistart.starts import Start
from jaxde.algorithms.plan import Context, Optimizer
from jaxde.algorithms.plan import Start as PlanStart
from jaxde.operators.selection import Trials

_LEAST_SAMPLE = 32


class Memory(NamedTuple):
    """The searches, what the `Archive` holds beside the members, and two fields of `Shared`."""

    searches: Search
    isolation: Float[Array, " rows"]
    visits: Int[Array, " rows"]
    scale: Float[Array, ""]
    margin: Float[Array, ""]


class Notes(NamedTuple):
    z: Float[Array, "searches size dim"]
    near: Neighbours
    box: Box


class Multistart(Method):
    """Small CMA-ES side by side, each of which starts again once it has converged or is redundant.

    The state's members are the minima that have been found, best first.

    Attributes:
        max_minima: The number of rows for minima.
        searches: How many searches run at once. By default, it is the square root of the number
            that the budget pays for, so that later ones can learn from earlier ones.

    References:
        Searches are stopped by hill-valley tests as in Maree et al. (2018),
        https://doi.org/10.1145/3205455.3205477, and repelled from known minima after Ahrari, Deb
        and Preuss (2017), https://doi.org/10.1162/evco_a_00182.
    """

    max_minima: int = static(default=256)
    searches: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(max_minima=check.count("max_minima", self.max_minima))
        if self.searches is not None:
            self._set(searches=check.count("searches", self.searches))

    def population_size(self, dim: int) -> int:
        return max(_LEAST_SAMPLE, self.searches or 1)

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        if is_traced(max_evals):
            return max_evals
        return check.count("max_evals", max_evals, self.population_size(dim), UNLIMITED)

    def planned_evals(self, max_evals: ArrayLike | None, dim: int) -> int | None:
        return Optimizer.planned_evals(self, max_evals, dim)

    def plan(self, context: Context) -> Generations:
        dim = context.problem.dim
        # A search takes about this many generations.
        affordable = context.max_evals / (_samples(dim) * (30 + 25 * dim))
        searches = self.searches or math.ceil(math.sqrt(affordable))
        plan = Method.plan(self.replace(searches=searches), context)
        return _FromGuesses(plan.method, plan.size, plan.restarting)

    def first_state(self, state: State, box: Box, rng: Sampler, inherited: bool) -> State:
        assert self.searches is not None
        sample, rows = state.members, jnp.zeros(self.max_minima, jnp.int32)
        points = sample.take(row_numbers(self.searches))
        searches = jax.vmap(lambda point: starts.started_at(point, Start.FAR))(points)
        empty = sample.take(rows).only(jnp.bool_(False))
        memory = Memory(
            searches,
            jnp.zeros_like(empty.value),
            rows,
            _scale(sample.value),
            slack.first_margin(sample),
        )
        return state.replace(members=empty, memory=memory)

    @jax.default_matmul_precision("highest")
    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], Notes]:
        searches, size = state.memory.searches, _samples(box.dim)
        known, numbers = state.members.concatenate(searches.best), row_numbers(len(searches.task))

        def one(search: Search, number: Array, z: Array) -> tuple[Array, Neighbours]:
            x = jnp.where(search.task == Task.SCOUT, search.landmark, search.best.x)
            near = Neighbours.of(x, known, _eligible(search, number, state.memory, known), box)
            return tasks.proposed(search, near, z, box, rng.fold_in(number)), near.tested

        z = rng.normal((len(numbers) * size, box.dim), box.dtype).reshape(-1, size, box.dim)
        points, near = jax.vmap(one)(searches, numbers, z)
        return points.reshape(-1, box.dim), Notes(z, near, box)

    @jax.default_matmul_precision("highest")
    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        (z, near, box), (searches, isolation, visits, scale, margin) = trials.notes, state.memory
        archive, rows = Archive(state.members, isolation, visits), self.max_minima
        shared = tasks.Shared(rows, archive.leaders(scale), state.best.value, scale, margin, box)

        def one(
            search: Search, trials: Trials, z: Array, near: Neighbours, number: Array
        ) -> tuple[Search, tasks.Verdict]:
            outcome = tasks.advanced(search, trials.members, z, near, shared, rng.fold_in(number))
            # The end of the budget may cut a search's points short.
            unchanged = search, jax.tree.map(jnp.zeros_like, outcome[1])
            return tree_where(trials.live[-1], outcome, unchanged)

        own = jax.tree.map(
            lambda array: array.reshape(*z.shape[:2], *array.shape[1:]), trials.replace(notes=None)
        )
        searches, verdicts = jax.vmap(one)(searches, own, z, near, row_numbers(len(z)))
        new = searches.best.only(verdicts.is_new)
        replaced = jnp.zeros(rows, bool).at[near.rows].max(verdicts.replaces, mode="drop")
        archive = when(
            verdicts.is_new.any() | replaced.any(),
            lambda a: a.joined(new, replaced, scale, box),
            archive,
        )
        searches, archive = _restarted(searches, verdicts.is_over, archive, scale, rng.fork())
        searches = _following(state.best, searches, verdicts.is_over, archive, scale)
        memory = Memory(searches, archive.isolation, archive.visits, scale, margin)
        return state.replace(members=archive.minima, memory=memory)


class _FromGuesses(Generations):
    """Each point of `x0`, which only a plan sees, starts a search with small steps."""

    def begin(self, start: PlanStart, evaluate: Evaluator) -> State:
        state, guesses = super().begin(start, evaluate), 0 if start.x0 is None else len(start.x0)
        searches = state.memory.searches
        if guesses > (count := len(searches.start)):
            raise ValueError(
                f"x0 has {guesses} points, but only {count} searches run. Pass searches={guesses}."
            )
        searches = searches.replace(start=searches.start.at[:guesses].set(Start.ANYWHERE))
        return state.replace(memory=state.memory._replace(searches=searches))


def _samples(dim: int) -> int:
    """The points of one search in each generation."""
    return max(10, TESTED * round(6 * math.sqrt(dim) / TESTED))


def _scale(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The range of the lowest quarter of the finite values."""
    is_finite = jnp.isfinite(values)
    values = jnp.sort(jnp.where(is_finite, values, jnp.nan))
    return jnp.nan_to_num(take(values, is_finite.sum(dtype=jnp.int32) // 4) - values[0])


def _eligible(search: Search, number: Array, memory: Memory, known: Members) -> Array:
    """Which of the known points, the minima and then the searches' own, may be its neighbours."""
    their = memory.searches.task
    is_descending = (search.task == Task.DESCEND) | (search.task == Task.TEST)
    # Searches that widen the constraints by different margins cannot be compared.
    is_rival = (their != Task.SCOUT) & (memory.margin == 0)
    is_ahead = (their == Task.CONFIRM) & (row_numbers(len(their)) < number)
    others = jnp.where(is_descending, is_rival, is_ahead & (search.task == Task.CONFIRM))
    counts = jnp.pad(others, (len(known.x) - len(others), 0), constant_values=True)
    ceiling = jnp.where(search.task == Task.SCOUT, search.ceiling, jnp.inf)
    return counts & jnp.where(is_descending, known.beats(search.best), known.value <= ceiling)


def _restarted(
    searches: Search,
    is_over: Bool[Array, " searches"],
    archive: Archive,
    scale: Float[Array, ""],
    rng: Sampler,
) -> tuple[Search, Archive]:
    def one(search: Search, is_over: Array, minimum: Members, number: Array) -> Search:
        return tree_where(
            is_over,
            starts.restarted(search, minimum, archive, scale, rng.fold_in(number)),
            search,
        )

    rows = archive.drawn(rng.uniform(is_over.shape, archive.isolation.dtype))
    searches = jax.vmap(one)(searches, is_over, archive.minima.take(rows), row_numbers(len(rows)))
    visits = (is_over & (searches.start == Start.NEARBY)).astype(jnp.int32)
    return searches, archive.replace(visits=archive.visits.at[rows].add(visits))


def _following(
    best: Members, searches: Search, is_free: Array, archive: Archive, scale: Float[Array, ""]
) -> Search:
    """Start a free search from the best point of the run, if that was only passed on the way."""
    held = archive.minima.concatenate(searches.best)
    is_held = (is_sound(held) & (held.value <= best.value + tie(best.value, scale))).any()
    chosen = (row_numbers(len(is_free)) == is_free.argmax()) & is_free & is_sound(best) & ~is_held
    fresh = starts.started_at(best, Start.ANYWHERE)
    return jax.vmap(lambda chosen, search: tree_where(chosen, fresh, search))(chosen, searches)
