"""Which function is this? A traceable function is its traced program, and its numbers are data.

JAX knows a function by its Python identity. So it compiles again for a new `lambda`, and does not
when a global variable has changed. Tracing afresh on every call gets both right.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxde._core.pytree import is_traced
from jaxde._jax import batching, programs
from jaxde._problem import draws
from jaxde._problem.callables import as_partial, hold_constants, release_constants
from jaxde._problem.constraints import arguments_at, joined
from jaxde._problem.indices import check_indices
from jaxde._problem.outputs import constraint_values
from jaxde._problem.problem import Problem, written_args
from jaxde._problem.stand_ins import full_precision, unseen, with_stand_ins

# So few constraints compile as quickly one by one.
_MOST_APART = 3


def traced_problem(problem: Problem, rows: int = 2) -> Problem:
    """The problem with its objective and constraints as they behave now; see `traced_function`.

    A problem on the host is returned as it is, since it is called from Python every time. A long
    list of constraints becomes one constraint; `violations.as_given` splits its violations.

    Args:
        problem: Any problem. Its `args` become part of the traced functions' data.
        rows: How many points a batched objective usually gets at once.
    """
    traced = traced_apart(problem, rows)
    parts, functions = traced.constraints, [each.function for each in traced.constraints]
    if len(parts) <= _MOST_APART or problem.on_host or not all(map(is_traced_function, functions)):
        return traced
    together = traced_function(_Together(functions), _points(problem, ()))
    if not is_traced_function(together):
        return traced
    shapes = [function.func.trace.closed.out_avals[0].shape for function in functions]
    return traced.unchecked(constraints=(jax.tree.map(unseen, joined(parts, shapes, together)),))


def traced_apart(problem: Problem, rows: int = 2) -> Problem:
    """As `traced_problem`, but each constraint stays by itself."""
    if problem.on_host:
        return problem
    batch = (min(rows, problem.chunk_size or rows),) if problem.batched else ()
    example = [_points(problem, batch)]
    if problem.stochastic:
        example.append(jax.ShapeDtypeStruct(batch, jax.eval_shape(_key).dtype))
    objective = traced_function(
        Partial(_with_args, problem.objective, written_args(problem)), *example, role="objective"
    )
    constraints = [
        each.unchecked(
            function=traced_function(
                Partial(_constraint_values, each.function, arguments_at(each, None)[1:]),
                _points(problem, ()),
                role="constraint",
            ),
            args=(),
        )
        for each in problem.constraints
    ]
    roles = [("objective", objective), *(("constraint", each.function) for each in constraints)]
    for role, function in roles:
        if isinstance(function.func, Traced):
            trace = function.func.trace
            check_indices(role, trace.closed, function.args[0], problem.dim, trace.code)
    traced = problem.unchecked(objective=objective, args=(), constraints=tuple(constraints))
    return jax.tree.map(unseen, traced)


def traced_function(function: Callable[..., Any], *example: Any, role: str = "") -> Partial:
    """A function as a pytree whose structure is its program, and whose leaves are its numbers.

    The numbers are what a `Partial` has bound, the arrays and tracers that the function closes
    over, and the floats written in it. Those inside a nested `jit` or loop are part of the program.

    Args:
        function: What to trace. If that fails, the result is equal to no other function, so that
            the error comes again where the function is really called.
        *example: Arguments, or their `jax.ShapeDtypeStruct`s. Other shapes may be used later.
        role: If given, a function that differs from trace to trace is refused under this name.
    """
    bound, structure = jax.tree.flatten(hold_constants(as_partial("function", function)))
    bound, call = list(map(unseen, bound)), _Call(structure)
    try:
        trace = _Trace.of(call, bound, *hold_constants(example), role=role)
        data = _packed(trace.closed, trace.values)
        uses = dict(trace.program.other_uses)
        outcomes = {each: trace.compare(_Trace.of(call, bound, *each.example)) for each in uses}
    except draws.FrozenDrawError:
        raise
    except Exception:
        return Partial(call, bound)
    key: Hashable = (trace.program, trace.inputs, trace.outputs)
    # Code that was compiled for other shapes may hold what a trace for the example does not show.
    if any(uses[each] != {outcome} for each, outcome in outcomes.items()):
        key = (key, *outcomes.values(), *map(programs.digest, trace.values))
    return Partial(Traced(key, call, trace), bound, *data)


def is_traced_function(node: Any) -> bool:
    """Whether a node of a pytree comes from `traced_function`, and its tracing has succeeded."""
    return isinstance(getattr(node, "func", None), Traced)


def release(tree: Any) -> None:
    """Let the traced functions in a pytree, which will not be called again, drop their data.

    JAX keeps the structures of thousands of earlier arguments, and with them these objects.
    """
    for function in filter(is_traced_function, jax.tree.leaves(tree, is_leaf=is_traced_function)):
        vars(function.func).update(function=None, trace=None)


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """A user's function, which takes its bound leaves as the first argument."""

    structure: Any

    def __call__(self, bound: list[Any], *arguments: Any) -> Any:
        return self._run(bound, *arguments)[0]

    def trace(self, *arguments: Any) -> draws.Watched:
        """A new trace, which holds none of the arrays by which JAX remembers the user's."""
        seen: list[Any] = []

        # The new function keeps JAX from answering with an earlier trace.
        def function(*given: Any) -> Any:
            output, *seen[:] = self._run(*given)
            return output

        closed, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
        code, drew = seen
        # The next draw may go into the same buffer.
        plain = np.array if drew else np.asarray
        consts = [plain(each) if isinstance(each, np.ndarray) else each for each in closed.consts]
        return draws.Watched(closed.replace(consts=consts), output, code, drew)

    @full_precision()
    def _run(self, bound: list[Any], *arguments: Any) -> tuple[Any, Any, bool]:
        parts = release_constants((jax.tree.unflatten(self.structure, bound), *arguments))
        return with_stand_ins(draws.watch, parts, for_functions=True)


class _Shapes(NamedTuple):
    """The shapes and dtypes of a call's arguments."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, structure: Any, types: Sequence[Any]) -> "_Shapes":
        leaves = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
        return cls(structure, tuple(leaves))

    @property
    def example(self) -> tuple[Any, ...]:
        """The arguments after the bound ones."""
        return self.structure.unflatten(self.leaves)[1:]


class _Outcome(NamedTuple):
    """A trace for other shapes. `built_in` has a digest of each constant that is not the same."""

    program: programs.Program
    built_in: tuple[Hashable | None, ...]


class _Trace(NamedTuple):
    closed: programs.Trace
    program: programs.Program
    values: list[Any]
    inputs: Any
    outputs: Any
    code: tuple[CodeType, ...]

    @classmethod
    def of(cls, function: _Call, *arguments: Any, role: str = "") -> "_Trace":
        first = function.trace(*arguments)
        trace = cls._read(first, arguments)
        if role and (first.drew or draws.summary(first, trace.values) != trace.program.steady):
            kept = draws.steady(role, first, functools.partial(function.trace, *arguments))
            trace = trace if kept is first else cls._read(kept, arguments)
            trace.program.steady = draws.summary(kept, trace.values)
        return trace

    @classmethod
    def _read(cls, watched: draws.Watched, arguments: tuple[Any, ...]) -> "_Trace":
        closed, (inputs, outputs) = (
            watched.closed,
            map(jax.tree.structure, (arguments, watched.output)),
        )
        program, values = programs.program_of(closed), programs.constants(closed)
        return cls(closed, program, values, inputs, outputs, watched.code)

    @property
    def shapes(self) -> _Shapes:
        return _Shapes.of(self.inputs, self.closed.in_avals)

    def compare(self, other: "_Trace") -> _Outcome:
        aligned = (
            self.values if len(self.values) == len(other.values) else [None] * len(other.values)
        )
        built_in = [
            None if ours is not None and programs.is_same(theirs, ours) else programs.digest(theirs)
            for ours, theirs in zip(aligned, other.values, strict=True)
        ]
        return _Outcome(other.program, tuple(built_in))


@dataclasses.dataclass(frozen=True)
class Traced:
    """The part of a traced function that JAX's caches compare. Only `key` counts for them."""

    key: Hashable
    function: _Call = dataclasses.field(compare=False, repr=False)
    trace: _Trace = dataclasses.field(compare=False, repr=False)

    def __call__(self, bound: list[Any], arrays: list[Any], scalars: Any, *arguments: Any) -> Any:
        values = _unpacked(self.trace.values[len(arrays) :], arrays, scalars)
        trace, leaves = self.trace_for(bound, *hold_constants(arguments))
        if trace is not self.trace:
            values = self._values_for(trace, values)
        return trace.outputs.unflatten(programs.evaluate(trace.closed, values, leaves))

    def trace_for(self, *arguments: Any) -> tuple[_Trace, list[Any]]:
        """A trace that fits these arguments, and their leaves."""
        leaves, structure = jax.tree.flatten(arguments)
        types = list(map(jax.typeof, leaves))
        fits = structure == self.trace.inputs and types == list(self.trace.closed.in_avals)
        return self.trace if fits else _Trace.of(self.function, *arguments), leaves

    def _values_for(self, other: _Trace, data: list[Any]) -> list[Any]:
        """Put the data in place of the constants of a trace for other shapes, where they agree."""
        own, outcome = self.trace, self.trace.compare(other)
        if other.shapes != own.shapes or any(outcome.built_in):
            own.program.other_uses.setdefault(other.shapes, set()).add(outcome)
        tracers = {id(a): b for a, b in zip(own.values, data, strict=True) if is_traced(a)}
        pairs = enumerate(zip(other.values, outcome.built_in, strict=True))
        return [tracers.get(id(value), value) if built else data[i] for i, (value, built) in pairs]


@dataclasses.dataclass(frozen=True, eq=False)
class _Together:
    """Gives the values of several traced constraints as one vector."""

    functions: list[Any]

    def __call__(self, x: Any) -> jax.Array:
        held = hold_constants(x)
        found = (each.func.trace_for(each.args[0], held) for each in self.functions)
        calls = [batching.Call(trace.closed, trace.program, leaves) for trace, leaves in found]
        return batching.flat_outputs(calls)


def _packed(closed: programs.Trace, values: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """Constants as few leaves: the arrays, and one vector of literals for each dtype."""
    arrays = [
        value if isinstance(value, jax.Array) else np.asarray(value, variable.aval.dtype)
        for variable, value in zip(closed.jaxpr.constvars, closed.consts, strict=True)
    ]
    literals: dict[str, list[Any]] = {}
    for value in values[len(arrays) :]:
        literals.setdefault(value.dtype.name, []).append(value.ravel())
    return arrays, {name: np.concatenate(parts) for name, parts in literals.items()}


def _unpacked(literals: list[Any], arrays: list[Any], packed: dict[str, Any]) -> list[Any]:
    values, used = list(arrays), dict.fromkeys(packed, 0)
    for literal in literals:
        name = literal.dtype.name
        start, used[name] = used[name], used[name] + literal.size
        values.append(jnp.reshape(packed[name][start : used[name]], literal.shape))
    return values


def _with_args(function: Callable[..., Any], args: tuple[Any, ...], *leading: Any) -> Any:
    return function(*leading, *args)


def _constraint_values(function: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return constraint_values(function(x, *args))


def _points(problem: Problem, batch: tuple[int, ...]) -> Any:
    """The shapes of the point, or the points, that the problem's functions get."""
    dtype = jax.dtypes.canonicalize_dtype(problem.bounds.flat_lower.dtype)
    flat = jax.ShapeDtypeStruct((*batch, problem.dim), dtype)
    layout = problem.bounds.layout
    if layout.is_vector:
        return flat
    return release_constants(jax.eval_shape(lambda x: hold_constants(layout.unflatten(x)), flat))


def _key() -> jax.Array:
    return jax.random.key(0, impl="threefry2x32")
