"""An objective together with everything that is known about it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core import checks as check
from jaxde._core.pytree import Node, array_module, is_traced, static
from jaxde._core.random import as_key
from jaxde._problem.bounds import Bounds, as_bounds
from jaxde._problem.callables import as_partial, held_args, host_part, release_constants
from jaxde._problem.constraints import as_constraints
from jaxde._problem.host import Call, Convert, call_all
from jaxde._problem.key_order import KeyOrder
from jaxde._problem.outputs import objective_values, objective_vectors
from jaxde._problem.space import Space
from jaxde._problem.stand_ins import call_afresh, full_precision
from jaxde._problem.vectors import stack_vectors


class Problem(Node):
    """A function to minimize over a box.

    The numbers are pytree leaves, so problems that differ only in bounds or `args` share one
    compilation and can be stacked for `jax.vmap`.

    Attributes:
        objective: `f(x, *args) -> scalar` for one point.
        bounds: Any form that `minimize` accepts; stored as `Bounds`.
        args: Data for the objective. Arrays and numbers are traced, so new data does not
            recompile; strings, booleans and other objects are part of the program.
        optimum: The least value, bias included, where it is known.
        optimum_x: A point that attains it, where one is known.
        bias: A constant added for reporting only. The search never sees it, so it costs no
            precision: in float32, 100 + 1e-6 == 100.
        constraints: Functions g(x) <= 0, `Constraint`s, or SciPy's constraint objects.
        integrality: Which variables take whole values: one boolean, or one per variable.
        bounded: If false, `bounds` only says where the first population is drawn.
        stochastic: If true, the objective is `f(x, key, *args)` and every evaluation gets its
            own key. Calling the problem without a key passes None.
        batched: If true, the objective takes points of shape (n, ...) and returns (n,).
        chunk_size: Evaluate at most this many points at once, to bound memory.
        n_objectives: How many values the objective returns for a point. More than one makes it a
            problem for `pareto`. None stands for several, as many as the objective returns.
        name: A label for tables and plots.
        traits: Words that describe the landscape, such as "separable" and "multimodal".

    Example:
        >>> problem = Problem(lambda x, c: jnp.sum((x - c) ** 2), [(-5, 5)] * 2, args=(1.0,))
        >>> float(problem(jnp.zeros(2)))
        2.0
    """

    objective: Callable[..., Any]
    bounds: Bounds
    _: KW_ONLY
    args: tuple[Any, ...] = ()
    optimum: Any = None
    optimum_x: Any = None
    bias: Any = 0.0
    constraints: Any = ()
    integrality: Any = None
    bounded: bool = static(default=True, kw_only=True)
    stochastic: bool = static(default=False, kw_only=True)
    batched: bool = static(default=False, kw_only=True)
    chunk_size: int | None = static(default=None, kw_only=True)
    n_objectives: int | None = static(default=1, kw_only=True)
    name: str = static(default="", kw_only=True)
    traits: frozenset[str] = static(default=frozenset(), kw_only=True)
    # `maximize` sets this, and the search then gets the objective's values negated.
    maximizes: bool = field(default=False, init=False, repr=False, metadata={"static": True})
    _key_order: KeyOrder = field(
        default=KeyOrder(), init=False, repr=False, compare=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        self._set(
            objective=as_partial("objective", self.objective),
            bounds=as_bounds(self.bounds),
            args=self.args if type(self.args) is tuple else (self.args,),
            bias=check.number("bias", self.bias),
            constraints=as_constraints(self.constraints),
            bounded=check.flag("bounded", self.bounded),
            stochastic=check.flag("stochastic", self.stochastic),
            batched=check.flag("batched", self.batched),
            traits=frozenset(self.traits),
        )
        self._set(_key_order=KeyOrder.of(self.args), maximizes=self.maximizes)
        if not self.on_host:
            self._set(args=held_args(self.args))
        if self.optimum is not None:
            self._set(optimum=check.number("optimum", self.optimum))
        if self.chunk_size is not None:
            self._set(chunk_size=check.count("chunk_size", self.chunk_size))
        if self.n_objectives is not None:
            self._set(n_objectives=check.count("n_objectives", self.n_objectives))
        self._set(integrality=self._checked_integrality())

    def _checked_integrality(self) -> Any:
        bounds, given = self.bounds, self.integrality
        if (implied := bounds.layout.discrete) is not None:
            if not (given is None or is_traced(given) or np.array_equal(given, implied)):
                raise ValueError(
                    "integrality cannot be given with an Integer, Choice or Permutation. Make "
                    "each whole variable an Integer."
                )
            return implied
        if given is None:
            return None
        whole = bounds.layout.mask("integrality", given)
        if not is_traced((bounds, whole)):
            has_integer = np.ceil(bounds.flat_lower) <= np.floor(bounds.flat_upper)
            bounds.require(~whole | has_integer, "must hold an integer")
        return whole

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed."""
        layout = self.bounds.layout
        changes.setdefault("args", written_args(self))
        if layout.discrete is not None:
            changes.setdefault("integrality", None)
        elif self.integrality is not None and not layout.keeps_order:
            changes.setdefault("integrality", layout.arrange(self.integrality))
        return super().replace(**changes)

    @property
    def dim(self) -> int:
        """The number of coordinates: one per number, option of a choice, or permuted item."""
        return self.bounds.dim

    @property
    def space(self) -> Space:
        """The coordinates that algorithms search in."""
        return Space(self.bounds, self.integrality, self.bounded)

    @property
    def on_host(self) -> bool:
        """Whether the objective or a constraint is a `host_objective`."""
        functions = [self.objective, *(constraint.function for constraint in self.constraints)]
        return any(map(host_part, functions))  # type: ignore[arg-type]

    def __call__(self, x: Any, *, key: jax.Array | int | None = None) -> Any:
        """The value at a point, bias included. Leading axes of `x` hold several points."""
        flat = self.bounds.layout.flatten("x", x)
        points = flat.reshape(-1, self.dim)
        keys = None
        if key is not None and self.stochastic:
            key = as_key(key)
            keys = key[None] if flat.ndim == 1 else jax.random.split(key, len(points))
        values: Any
        if self.on_host:
            values = self.host_values(np.asarray(points, float), keys)
        else:
            with full_precision():
                values = self.values(jnp.asarray(points, jnp.result_type(points, 0.0)), keys)
        return values.reshape(flat.shape[:-1] + values.shape[1:]) + self.bias

    def values(self, points: jax.Array, keys: jax.Array | None) -> jax.Array:
        """Trace the objective on flat points of shape (n, dim); the bias is left out.

        The caller holds `full_precision`. Stored studies know a problem by its trace without it.
        """
        try:
            if self.chunk_size is None or self.chunk_size >= len(points):
                return self._batch_values(points, keys)
            return self._chunked_values(points, keys, self.chunk_size)
        except UNTRACEABLE as error:
            raise untraceable("objective", error) from error

    def host_values(self, points: np.ndarray, keys: Any) -> np.ndarray:
        """Call the objective from Python on flat points of shape (n, dim)."""
        _, calls = self.host_calls(points, keys)
        return self.joined_values(call_all(self.objective, calls), points.dtype)

    def host_calls(self, points: np.ndarray, keys: Any) -> tuple[list[range], list[Call]]:
        """The objective's calls for flat points of shape (n, dim), and the rows of each."""
        size = (self.chunk_size or len(points)) if self.batched else 1
        parts = [range(row, min(row + size, len(points))) for row in range(0, len(points), size)]
        calls, args = [], self._key_order.restored(self.args)
        for part in parts:
            rows = slice(part.start, part.stop) if self.batched else part.start
            arguments = self._arguments(
                points[rows].copy(), None if keys is None else keys[rows], args
            )
            calls.append(Call(arguments, self._converter((len(part),) * self.batched)))
        return parts, calls

    def joined_values(self, outputs: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
        """What those calls have given, with one row per point."""
        if self.n_objectives != 1:
            return stack_vectors(outputs).astype(dtype)
        return (np.concatenate if self.batched else np.array)(outputs, dtype=dtype)

    def _converter(self, shape: tuple[int, ...]) -> Convert:
        """What checks and copies the objective's output for points with these leading axes."""
        if self.n_objectives == 1:
            convert = _negated_values if self.maximizes else objective_values
            return functools.partial(convert, shape=shape)
        return functools.partial(objective_vectors, batch=shape, length=self.n_objectives)

    def _arguments(self, flat: Any, key: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
        x = self.bounds.layout.unflatten(flat)
        return (x, key, *args) if self.stochastic else (x, *args)

    def _batch_values(self, points: jax.Array, keys: jax.Array | None) -> jax.Array:
        def value(flat: jax.Array, key: jax.Array | None) -> jax.Array:
            output = call_afresh(self.objective, *self._arguments(flat, key, written_args(self)))
            return jnp.asarray(self._converter(flat.shape[:-1])(output), flat.dtype)

        return value(points, keys) if self.batched else jax.vmap(value)(points, keys)

    def _chunked_values(self, points: jax.Array, keys: jax.Array | None, size: int) -> jax.Array:
        # The last chunk repeats the last point, so that the objective is compiled once.
        rows = np.minimum(np.arange(-(-len(points) // size) * size), len(points) - 1)
        chunks = jax.tree.map(lambda array: array[rows.reshape(-1, size)], (points, keys))
        values = jax.lax.map(lambda chunk: self._batch_values(*chunk), chunks)
        return values.reshape(-1, *values.shape[2:])[: len(points)]


def _negated_values(output: object, shape: tuple[int, ...]) -> Any:
    values = objective_values(output, shape)
    # An unsigned integer would wrap around.
    values = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    return array_module(values).asarray(0 - values)


def written_args(problem: Problem) -> tuple[Any, ...]:
    """The objective's `args` as the user gave them."""
    args = problem.args if problem.on_host else release_constants(problem.args)
    return problem._key_order.restored(args)


UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def untraceable(role: str, error: Exception) -> TypeError:
    """The error for a function that needs concrete numbers."""
    return TypeError(
        f"JAX cannot trace the {role} ({type(error).__name__}): it calls NumPy or math on its "
        "input, or branches on it with `if`. Write it with jax.numpy, or wrap it in "
        "jaxde.host_objective(fn) to have it called with NumPy arrays."
    )
