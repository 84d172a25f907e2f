"""What an initializer is."""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import Node, cast_floats
from jaxde._core.random import Sampler, Stream
from jaxde._problem.bounds import as_bounds
from jaxde._problem.evaluation import Evaluate, evaluate
from jaxde._problem.problem import Problem
from jaxde._problem.space import Space

_REFINE, _NOISE = 1, 2


class Score(Protocol):
    """Evaluates the first `count` points, by default all, and charges them to the budget."""

    def __call__(self, points: jax.Array, count: Any = None) -> Members: ...


class Initializer(Node):
    """The base class of initializers, which build the first population.

    `sample` draws the points, and `refine` may spend evaluations on improving them. Call an
    initializer as `initializer(key, problem, size)` to get its points without running a search.
    """

    def sample(self, rng: Sampler, box: Box, size: int) -> jax.Array:
        """Return `size` points in `box`, drawn with `rng`. By default they are uniform."""
        return box.at(rng.uniform((size, box.dim), box.dtype))

    def refine(self, rng: Sampler, box: Box, members: Members, score: Score) -> Members:
        """Improve the evaluated sample. By default it is returned unchanged.

        Args:
            rng: The source of random numbers.
            box: The region to search.
            members: The points of `sample`, with their values.
            score: Evaluates more points and charges them to the budget. Call it outside `lax`
                loops.

        Returns:
            As many members as were given.
        """
        return members

    def cost(self, size: int) -> int:
        """Return the most evaluations that a population of `size` members can cost."""
        return size

    def check_shape(self, size: int, dim: int) -> None:
        """Raise an error if `size` members with `dim` coordinates cannot be built."""

    @property
    def compares_points(self) -> bool:
        """Whether this initializer needs the objective."""
        return type(self).refine is not Initializer.refine

    def in_space(self, space: Space, size: int) -> "Initializer":
        """Return a copy whose settings are in the search coordinates of `space`."""
        return self

    def build(
        self, stream: Stream, box: Box, size: int, evaluate: Evaluate, seeds: Any = None
    ) -> Members:
        """Return the refined and evaluated members. Any `seeds` replace the first sampled rows."""
        initializer, noise = cast_floats(self, box.dtype), stream.sampler(_NOISE)

        def score(points: jax.Array, count: Any = None) -> Members:
            return evaluate(points, len(points) if count is None else count, noise)

        points = initializer.sample(stream.sampler(), box, size)
        if seeds is not None:
            points = points.at[: len(seeds)].set(box.clip(jnp.asarray(seeds, box.dtype)))
        return initializer.refine(stream.sampler(_REFINE), box, score(points), score)

    def __call__(self, key: Any, problem: Any, size: int) -> Any:
        """Build the first population without running a search.

        Args:
            key: An integer seed or a JAX key. An algorithm with the same key starts from these
                points.
            problem: A `Problem`, or only bounds if this initializer does not use the objective.
            size: The number of members.

        Returns:
            The points, in the structure of the bounds, with a leading axis of length `size`.
        """
        size = check.count("size", size)
        space = problem.space if isinstance(problem, Problem) else Space(as_bounds(problem))
        space.bounds.require_finite()
        box = space.box
        self.check_shape(size, box.dim)
        initializer, stream = self.in_space(space, size), Stream.from_key(key)
        if not self.compares_points:
            points = cast_floats(initializer, box.dtype).sample(stream.sampler(), box, size)
        elif isinstance(problem, Problem):
            points = initializer.build(stream, box, size, functools.partial(evaluate, problem)).x
        else:
            name = type(self).__name__
            raise TypeError(f"{name} compares points, so it needs a Problem, not only bounds.")
        return space.bounds.layout.unflatten(space.decode(points))


class Uniform(Initializer):
    """Draw every coordinate uniformly from its range, as classic DE does.

    References:
        Storn and Price (1997), https://doi.org/10.1023/A:1008202821328.
    """
