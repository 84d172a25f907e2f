"""The one way in which a method reaches the problem."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.branching import any_lane
from jaxde._core.members import Members
from jaxde._core.pytree import vary_together
from jaxde._core.random import Sampler
from jaxde._problem.effort import elements_per_member, rows_worth_a_read
from jaxde._problem.evaluation import as_members, evaluate
from jaxde._problem.problem import Problem
from jaxde._problem.vectors import value_shape

Carry = TypeVar("Carry")

# With less work in a chunk, starting its kernels would take longer than the rows that are skipped.
_LEAST_ELEMENTS_PER_CHUNK = 2**18


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """Evaluates points inside the compiled program.

    Attributes:
        problem: What is minimized. For a host objective only its description may be read.
        box: The box of the search coordinates.
        with_constraints: Whether `Members.constraints` is filled in.
        rank: Adds the ranking's penalty to evaluated points.
        running: False in a lane of a `vmap` whose run has ended, which must not call the host.
        takes_any_points: Whether asynchronous evaluation may answer with other points.
        rows_at_once: If few of the points usually count, this many are computed at a time and the
            rest is skipped. A cheap objective gets more at a time, and on an accelerator all.
    """

    problem: Problem
    box: Box
    with_constraints: bool = False
    rank: Callable[[Members], Members] = lambda members: members
    running: Bool[Array, ""] | bool = True
    takes_any_points: bool = False
    rows_at_once: int | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The evaluator of a problem."""
        return cls(problem, problem.space.box)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def has_derivatives(self) -> bool:
        """Whether JAX may try to differentiate a call with respect to the points."""
        return not (self.problem.on_host or self.problem.stochastic)

    def __call__(self, points: Float[Array, "n dim"], count: ArrayLike, rng: Sampler) -> Members:
        """Evaluate the first `count` points; the others come back as NaN.

        Call this outside `lax` loops and branches, unless the problem has derivatives. The keys
        of a stochastic objective are drawn from `rng`.
        """
        return self.rank(self._evaluate(points, count, rng))

    def with_notes(
        self, points: Float[Array, "n dim"], count: ArrayLike, rng: Sampler, notes: Carry
    ) -> tuple[Members, Carry]:
        """Evaluate points, and return the notes that were made together with them."""
        return self(points, count, rng), notes

    def one_at_a_time(
        self,
        propose: Callable[[Carry, Int[Array, ""]], Float[Array, "1 dim"]],
        absorb: Callable[[Carry, Int[Array, ""], Members], Carry],
        carry: Carry,
        rows: int,
        count: Int[Array, ""],
        rng: Sampler,
    ) -> Carry:
        """Evaluate the first `count` of `rows` points, each built after the one before it."""

        # Each pass ends by building the next point. So nothing reads the population from before a
        # write, and the compiler updates it in place instead of copying it for every row.
        def one_row(row: Array, loop: tuple[Carry, Array]) -> tuple[Carry, Array]:
            carry, point = loop
            member = self(point, (row < count).astype(jnp.int32), rng.fold_in(row))
            carry = absorb(carry, row, member)
            return carry, propose(carry, jnp.minimum(row + 1, rows - 1))

        first = jnp.int32(0)
        loop = vary_together((carry, propose(carry, first)))
        return jax.lax.fori_loop(first, rows, one_row, loop)[0]

    def for_shapes(self) -> "Evaluator":
        """An evaluator that `jax.eval_shape` can use."""
        return self

    def _evaluate(self, points: Array, count: ArrayLike, rng: Sampler) -> Members:
        if self.problem.on_host:
            count = jnp.where(self.running, count, 0)
        elif (size := self._chunk_size(len(points))) and size < len(points):
            return as_members(points, count, self._needed_values(points, count, size, rng), None)
        return evaluate(self.problem, points, count, rng, with_constraints=self.with_constraints)

    def _chunk_size(self, rows: int) -> int | None:
        if self.rows_at_once is None or self.problem.constraints:
            return None
        # A stochastic objective's keys follow the chunks, so those must not depend on its cost.
        if self.problem.stochastic:
            return self.rows_at_once
        cheap = min(_LEAST_ELEMENTS_PER_CHUNK / elements_per_member(self.problem), rows / 8)
        return max(self.rows_at_once, 8 * int(cheap / 8))

    def _needed_values(
        self, points: Array, count: ArrayLike, size: int, rng: Sampler
    ) -> Float[Array, " n"]:
        def values(points: Array, rng: Sampler) -> Array:
            return evaluate(self.problem, points, len(points), rng).value

        def one_chunk(size: int, loop: tuple[Array, Array]) -> tuple[Array, Array]:
            first, known = loop
            new = values(jax.lax.dynamic_slice_in_dim(points, first, size), rng.fold_in(first))
            known = jax.lax.dynamic_update_slice_in_dim(known, new, first, 0)
            return vary_together((first + size, known), points)

        def in_chunks(size: int) -> Array:
            start = vary_together((jnp.int32(0), jnp.zeros(len(points), points.dtype)), points)
            needed = jnp.where(self.running, count, 0)
            step = functools.partial(one_chunk, size)
            return jax.lax.while_loop(lambda loop: any_lane(loop[0] < needed), step, start)[1]

        def on_accelerator() -> Array:
            # It waits for the host after each chunk, so a chunk must hold enough work.
            least = rows_worth_a_read(self.problem)
            if 2 * least > len(points):
                return values(points, rng)
            return in_chunks(max(size, math.ceil(least)))

        return jax.lax.platform_dependent(cpu=lambda: in_chunks(size), default=on_accelerator)


@dataclasses.dataclass(frozen=True)
class ShapeEvaluator(Evaluator):
    """Gives scores of the right shapes without calling the problem's functions.

    Attributes:
        limits: The number of columns of `Members.constraints`.
    """

    limits: int = 1

    def _evaluate(self, points: Array, count: ArrayLike, rng: Sampler) -> Members:
        rows, constrained = len(points), bool(self.problem.constraints)
        value = jnp.zeros(value_shape(rows, self.problem.n_objectives), points.dtype)
        violation = jnp.zeros(rows, points.dtype) if constrained else None
        wanted = constrained and self.with_constraints
        constraints = jnp.zeros((rows, self.limits), points.dtype) if wanted else None
        return as_members(points, count, value, violation, constraints)
