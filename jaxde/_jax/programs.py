"""Traced programs, as objects that are the same whenever they compute the same thing."""

import dataclasses
import functools
import hashlib
import types
import weakref
import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxde._core.functions import enclosed
from jaxde._core.pytree import Constant

Trace = ClosedJaxpr
"""What `jax.make_jaxpr` gives."""


@dataclasses.dataclass(eq=False)
class Program:
    """Stands for all traces that differ only in their `constants`. There is one per outline.

    Attributes:
        outline: The operations, with the variables numbered in order.
        calls_python: Whether it has an effect, or a callback, which may do anything.
        other_uses: For other shapes than those traced, what has been compiled under its name.
        steady: The summary of its latest trace that a second one confirmed; see `draws`.
    """

    outline: tuple[Any, ...]
    calls_python: bool
    other_uses: dict[Any, set[Hashable]] = dataclasses.field(default_factory=dict)
    steady: Hashable = None

    @property
    def settings(self) -> list[Hashable]:
        """For a program from `program_of`, what each operation does apart from its inputs."""
        return [operation[1] for operation in self.outline[1:-1]]


# Both are weak, so a program is forgotten when JAX drops the last code compiled for it.
_BY_OUTLINE: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_NESTED: weakref.WeakKeyDictionary[Any, dict[bool, "_Nested"]] = weakref.WeakKeyDictionary()


def program_of(closed: ClosedJaxpr) -> Program:
    """What a trace computes, apart from its `constants`."""
    return _Reader(with_rules=True).read(closed, lifting=True)


def constants(closed: ClosedJaxpr) -> list[Any]:
    """The numbers in a trace that can become data: what it closes over, then its float literals."""
    literals = [atom for eqn in closed.jaxpr.eqns for atom in _lifted(eqn)]
    return [*closed.consts, *(np.asarray(atom.val, atom.aval.dtype) for atom in literals)]


def arrays_in(trace: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """Every constant of a trace and of the traces within it, in a fixed order."""
    jaxpr = getattr(trace, "jaxpr", trace)
    yield from getattr(trace, "consts", ())
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for eqn in jaxpr.eqns:
        for inner in jaxprs_in_params(eqn.params):
            yield from arrays_in(inner)


def evaluate(closed: ClosedJaxpr, values: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Run a trace with other values in place of its `constants`."""
    jaxpr, count = closed.jaxpr, len(closed.consts)
    shapes = [jax.ShapeDtypeStruct(np.shape(value), value.dtype) for value in values[count:]]
    variables = jax.make_jaxpr(lambda *literals: None)(*shapes).jaxpr.invars
    unused = iter(variables)

    def with_variables(eqn: JaxprEqn) -> JaxprEqn:
        atoms = enumerate(eqn.invars)
        return eqn.replace(invars=[next(unused) if _is_lifted(eqn, i) else a for i, a in atoms])

    equations = [with_variables(eqn) for eqn in jaxpr.eqns]
    lifted = jaxpr.replace(invars=[*jaxpr.invars, *variables], eqns=equations)
    return jax.core.eval_jaxpr(lifted, values[:count], *inputs, *values[count:])


def apply(eqn: JaxprEqn, *inputs: Any) -> list[Any]:
    """Run one operation on other inputs."""
    blank = jax.make_jaxpr(lambda *inputs: None)(*(atom.aval for atom in eqn.invars)).jaxpr
    equations = [eqn.replace(invars=blank.invars)]
    alone = blank.replace(outvars=eqn.outvars, eqns=equations, effects=eqn.effects)
    return jax.core.eval_jaxpr(alone, [], *inputs)


def digest(value: Any) -> Hashable:
    """Equal for arrays with equal contents. A tracer has none, so it is equal to nothing."""
    if isinstance(value, jax.core.Tracer):
        return object()
    array = contents(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def is_same(one: Any, other: Any) -> bool:
    """Whether two arrays hold the same numbers. Views of the same memory are not read."""
    if one is other or isinstance(one, jax.core.Tracer) or isinstance(other, jax.core.Tracer):
        return one is other
    one, other = contents(one), contents(other)
    if one.__array_interface__ == other.__array_interface__:
        return True
    if (one.dtype, one.shape) != (other.dtype, other.shape):
        return False
    unequal = one != other
    # NaN is unequal to itself.
    return not any(np.any(each[unequal] == each[unequal]) for each in (one, other))


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.asarray(array).ravel("K").view(np.uint8).data)


def contents(value: Any) -> np.ndarray:
    """The numbers in an array, or in random keys."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)


def _is_lifted(eqn: JaxprEqn, position: int) -> bool:
    """Integers stay, as they are indices and counts. So do exponents, which become products."""
    atom = eqn.invars[position]
    is_exponent = eqn.primitive is jax.lax.pow_p and position == 1
    return isinstance(atom, Literal) and _is_float(atom) and not is_exponent


def _lifted(eqn: JaxprEqn) -> Iterator[Any]:
    return (atom for position, atom in enumerate(eqn.invars) if _is_lifted(eqn, position))


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


class _Nested(NamedTuple):
    """A trace within a trace, with checksums of its NumPy arrays, which may be edited in place."""

    program: Program
    editable: list[tuple[np.ndarray, int]]


@dataclasses.dataclass
class _Reader:
    """Reads one trace. `with_rules` says whether its custom derivatives count too."""

    with_rules: bool
    calls_python: bool = False
    editable: list[tuple[np.ndarray, int]] = dataclasses.field(default_factory=list)

    def read(self, trace: Any, *, lifting: bool = False) -> Program:
        jaxpr = getattr(trace, "jaxpr", trace)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, digest(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        outline: list[Hashable] = [tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))]
        if not lifting:
            consts = getattr(trace, "consts", ())
            self.editable += [(c, _checksum(c)) for c in consts if isinstance(c, np.ndarray)]
            outline.append(tuple(map(digest, consts)))
        for eqn in jaxpr.eqns:
            inputs = [
                atom.aval if lifting and _is_lifted(eqn, position) else name(atom)
                for position, atom in enumerate(eqn.invars)
            ]
            outline.append((eqn.primitive, self._settings(eqn), *inputs, *map(name, eqn.outvars)))
        key = (*outline, tuple(map(name, jaxpr.outvars)))
        return _BY_OUTLINE.setdefault(key, Program(key, self.calls_python))

    def _settings(self, eqn: JaxprEqn) -> Hashable:
        name = eqn.primitive.name
        self.calls_python |= "callback" in name or bool(eqn.effects)
        if name not in ("custom_jvp_call", "custom_vjp_call"):
            return self._describe(eqn.params)
        # The rule is a new Python object in every trace, so it is known by what it computes.
        forward = self._nested(eqn.params["call_jaxpr"], with_rules=False)
        return forward, _derivative(eqn) if self.with_rules else None

    def _nested(self, trace: Any, with_rules: bool) -> Program:
        """JAX keeps the traces of `jit` and of loop bodies, so each is read only once."""
        known = _NESTED.setdefault(trace, {})
        nested = known.get(with_rules)
        if nested is None or any(_checksum(array) != old for array, old in nested.editable):
            reader = _Reader(with_rules)
            nested = known[with_rules] = _Nested(reader.read(trace), reader.editable)
        self.calls_python |= nested.program.calls_python
        self.editable += nested.editable
        return nested.program

    def _describe(self, value: Any, open_functions: tuple[Any, ...] = ()) -> Hashable:
        """An operation's setting. A callback is its code, with the values that it has captured."""
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return self._nested(value, self.with_rules)
        if isinstance(value, jax.core.Tracer):  # A callback cannot use one that it has captured.
            return value.aval
        if isinstance(value, np.ndarray | jax.Array):
            return digest(value)
        if isinstance(value, types.FunctionType):
            if value in open_functions:
                return value.__code__
            open_functions = (*open_functions, value)
        parts = _parts(value)
        if parts is None:
            return Constant(value)
        return type(value), *(self._describe(part, open_functions) for part in parts)


def _parts(value: Any) -> Sequence[Any] | None:
    """What an object is made of, if it may be made anew in every trace."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.FunctionType):
        # A callback's own log or counter is read when it runs, so its contents may change.
        held = [Constant(v) if isinstance(v, list | dict) else v for v in enclosed(value).values()]
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, id(value.__globals__), defaults, held
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _derivative(eqn: JaxprEqn) -> Hashable:
    """The program of an operation's reverse derivative, or None if it has none."""
    count = eqn.params.get("num_consts", 0)

    def outputs(fixed: Sequence[Any], *varied: Any) -> list[Any]:
        pairs = zip(eqn.invars, (*fixed, *varied), strict=True)
        given = (atom.val if isinstance(atom, Literal) else value for atom, value in pairs)
        results = zip(eqn.outvars, apply(eqn, *given), strict=True)
        return [result for variable, result in results if _is_float(variable)]

    def pull_back(*inputs: Any) -> Any:
        results, transposed = jax.vjp(functools.partial(outputs, inputs[:count]), *inputs[count:])
        return transposed(results)

    try:
        trace = jax.make_jaxpr(pull_back)(*(atom.aval for atom in eqn.invars))
    except Exception:  # It comes again if somebody does differentiate.
        return None
    return _Reader(with_rules=False).read(trace)
