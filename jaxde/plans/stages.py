"""The words in which a plan's table is written: stages, transitions, and what their rules read."""

import functools
import operator
import zlib
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.random import Stream
from jaxde._core.state import State
from jaxde.algorithms.plan import Plan, Start

Flag = Bool[Array, ""]
Count = Int[Array, ""]

END = "end"
"""The target of a transition that ends the run as converged."""


def stage_number(name: str) -> int:
    """What a state stores for a stage. It does not change when a table gains or loses others."""
    return zlib.crc32(name.encode()) >> 1


class Outcome:
    """All that a table may know about a method, as its last stage has left it."""

    def __init__(self, plan: Plan, state: State) -> None:
        self._plan, self._state = plan, state

    @property
    def best(self) -> Members:
        """Its best point."""
        return self._state.best.plain()

    @property
    def members(self) -> Members:
        """Its members. Rows that it has dropped hold NaN."""
        state = self._state
        members = state.members.plain()
        return members if state.shrunk_to is None else members.only(state.alive)

    def padded_members(self, rows: int) -> Members:
        """Its members, with dead rows up to this number."""
        numbers, state = row_numbers(rows), self._state
        last = jnp.minimum(numbers, state.rows - 1)
        members = jax.tree.map(lambda array: take(array, last), state.members.plain())
        return members.only(numbers < state.size)

    @property
    def size(self) -> Any:
        """The number of its members, which is traced if it can change."""
        return self._state.size

    @property
    def nfev(self) -> Count:
        """Its evaluations since it began."""
        return self._state.nfev

    @property
    def has_converged(self) -> Flag:
        """Whether it has converged or stalled, and not merely spent its budget."""
        return self._state.convergence.reached

    @property
    def observed(self) -> Any:
        """What the method itself reports about the function."""
        return self._plan.observed(self._state)


class Overview:
    """What the rules of a table read.

    Attributes:
        best: The best point of the whole run.
        nfev: Its evaluations so far.
        max_evals: Its budget.
        starts: How many times a method has begun afresh.
        stream: Its random sequence, which does not advance.
        box: The box of the search coordinates.
        notes: What the plan has noted, up to and including the present stage.
    """

    def __init__(self, state: State, outcomes: Mapping[int, Outcome], box: Box) -> None:
        self._state, self._outcomes, self.box = state, outcomes, box
        self.best, self.nfev, self.max_evals = state.best, state.nfev, state.max_evals
        self.starts: Count = state.memory.starts
        self.stream: Stream = state.stream
        self.notes: PyTree = state.memory.notes

    def __getitem__(self, method: int) -> Outcome:
        return self._outcomes[method]

    @functools.cached_property
    def remaining(self) -> Count:
        """The evaluations that the budget still allows."""
        return self._state.remaining

    @functools.cached_property
    def horizon(self) -> Count:
        """The budget, or the usual one if there is no limit."""
        return self._state.horizon

    @functools.cached_property
    def start(self) -> Start:
        """A start that takes nothing over, with new random numbers. Its budget is set later."""
        return Start(self.stream.spawn(self.starts), self.max_evals, self._state.bias)

    @property
    def is_noisy(self) -> Flag:
        """Whether the run's answer is chosen by fresh evaluations."""
        belief = self._state.belief
        return jnp.bool_(False) if belief is None else belief.is_noisy

    def is_in(self, *stages: str) -> Flag:
        """Whether one of these is the present stage."""
        now = self._state.memory.stage
        return functools.reduce(operator.or_, (now == stage_number(name) for name in stages))

    def uniform(self, points: int, purpose: int) -> Float[Array, "points dim"]:
        """Points from the whole box, drawn from the next start's random numbers."""
        box = self.box
        return box.at(self.start.stream.sampler(purpose).uniform((points, box.dim), box.dtype))


class Stage(NamedTuple):
    """One turn of a method.

    Attributes:
        method: Its place among the plan's parts. Stages of one method share its state and its loop.
        start: What the method begins with.
        budget: The evaluations that the stage may make. Without it, the plan's `deadline` holds.
        resumes: Whether the method goes on where it was, and takes only the hints of `start`.
        like: A stage whose start has the same shapes, so that one program can begin both.
    """

    method: int
    start: Callable[[Overview], Start] = lambda run: run.start
    budget: Callable[[Overview], ArrayLike] | None = None
    resumes: bool = False
    like: str | None = None


Transition = tuple[str | tuple[str, ...], Callable[[Overview], Flag] | Literal[True, False], str]
"""`(from, condition, to)`. When a stage ends, the first row for it whose condition holds is taken.

A condition of True always holds, and one of False drops the row.
"""


def from_point(run: Overview, point: Members) -> Start:
    """A start that takes over one evaluated point."""
    return run.start.replace(inherited=as_row(point), least_inherited=1)


def as_row(point: Members) -> Members:
    """A single point as a population of one."""
    return jax.tree.map(lambda array: array[None], point)
