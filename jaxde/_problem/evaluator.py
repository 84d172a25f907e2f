"""The one way in which a method reaches the problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import vary_together
from jaxde._core.random import Sampler
from jaxde._problem.chunks import chunk_size, first_scores
from jaxde._problem.evaluation import as_members, evaluate
from jaxde._problem.problem import Problem
from jaxde._problem.vectors import value_shape

Carry = TypeVar("Carry")
Derivative = Callable[[Problem, Array], PyTree]
NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)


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
        has_shown_noise: Whether one point has given two values, though no key was asked for.
    """

    problem: Problem
    box: Box
    with_constraints: bool = False
    rank: Callable[[Members], Members] = lambda members: members
    running: Bool[Array, ""] | bool = True
    takes_any_points: bool = False
    rows_at_once: int | None = None
    has_shown_noise: Bool[Array, ""] | bool = False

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

    @property
    def is_noisy(self) -> Bool[Array, ""] | bool:
        """Whether the objective is known to be noisy."""
        return self.problem.stochastic or self.has_shown_noise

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

    def derivative(self, function: Derivative) -> Callable[[Array], PyTree] | None:
        """`x -> function(problem, x)`, or None if JAX has no rule to differentiate the user's code.

        The same code has been traced without derivatives by then, so this hides no error of its
        own. The function is defined in a module, since its compiled forms are kept by its identity.
        """
        traced = jax.jit(functools.partial(function, self.problem))
        try:
            jax.eval_shape(traced, jax.ShapeDtypeStruct((self.box.dim,), self.box.dtype))
        except NO_DERIVATIVE:
            return None
        return traced

    def for_shapes(self) -> "Evaluator":
        """An evaluator that `jax.eval_shape` can use."""
        return self

    def _evaluate(self, points: Array, count: ArrayLike, rng: Sampler) -> Members:
        problem, needed = self.problem, jnp.where(self.running, count, 0)
        if problem.on_host:
            count = needed
        elif (size := chunk_size(problem, len(points), self.rows_at_once)) < len(points):
            rows = points, rng.keys(len(points)) if problem.stochastic else None
            return as_members(points, count, *first_scores(problem, rows, needed, size, False))
        return evaluate(problem, points, count, rng, with_constraints=self.with_constraints)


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
