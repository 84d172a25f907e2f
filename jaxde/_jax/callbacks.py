"""Calls of Python from a traced program: finding them, and keeping 64 bits in them.

JAX calls back from another thread. A `with jax.enable_x64()` block does not reach it, so it would
round what passes through.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, PyTree

from jaxde._core.settings import Settings


def from_trace(
    function: Callable[..., PyTree],
    shapes: PyTree,
    *arguments: PyTree,
    vmap_method: str | None = "sequential",
) -> PyTree:
    """`jax.pure_callback` with NumPy arrays, under the settings of the thread that traces it.

    JAX calls back from another thread, which may lack x64 and would then round what passes
    through. So 64-bit arrays travel as pairs of 32-bit words.
    """
    # JAX makes the CPU a callback's default device, since an accelerator is waiting for it.
    settings = Settings.current().without("default_device")
    dtypes = tuple(map(jnp.result_type, jax.tree.leaves(arguments)))
    returned = tuple(shape.dtype for shape in jax.tree.leaves(shapes))

    def call(*words: PyTree) -> list[np.ndarray]:
        leaves, structure = jax.tree.flatten(words)
        with settings.applied():
            outputs = function(*jax.tree.unflatten(structure, map(_joined, leaves, dtypes)))
            pairs = zip(jax.tree.leaves(outputs), returned, strict=True)
            return [_split(np.asarray(output, dtype)) for output, dtype in pairs]

    narrow = jax.eval_shape(functools.partial(jax.tree.map, _split), shapes)
    words = jax.pure_callback(
        call, narrow, *jax.tree.map(_split, arguments), vmap_method=vmap_method
    )
    return jax.tree.map(
        lambda a, shape: jax.lax.bitcast_convert_type(a, shape.dtype), words, shapes
    )


def is_wide(dtype: Any) -> bool:
    """Whether JAX rounds real or whole numbers of this dtype where x64 is off."""
    return jnp.issubdtype(dtype, jnp.number) and dtype.itemsize == 8 and dtype.kind != "c"


def _split(array: Any) -> Any:
    if not is_wide(jnp.result_type(array)):
        return array
    if type(array) is np.ndarray:
        return array[..., None].copy().view(np.uint32)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def _joined(array: Array, dtype: Any) -> np.ndarray:
    return np.array(array).view(dtype)[..., 0] if is_wide(dtype) else np.asarray(array)


def calls_back(trace: ClosedJaxpr | Jaxpr) -> bool:
    """Whether any value in a trace comes from Python. Printing gives none."""
    return any(
        ("callback" in eqn.primitive.name and eqn.outvars)
        or any(map(calls_back, jaxprs_in_params(eqn.params)))
        for eqn in _equations(trace)
    )


def _equations(trace: ClosedJaxpr | Jaxpr) -> list[JaxprEqn]:
    return getattr(trace, "jaxpr", trace).eqns


def _has_rule(eqn: JaxprEqn) -> bool:
    """Whether its derivative is Python code, whose callbacks are not in the trace."""
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def has_callback(trace: ClosedJaxpr | Jaxpr) -> bool:
    """Whether a trace holds a callback that `call_widened` replaces."""
    return any(
        eqn.primitive.name == "pure_callback"
        or (not _has_rule(eqn) and any(map(has_callback, jaxprs_in_params(eqn.params))))
        for eqn in _equations(trace)
    )


def is_out_of_reach(trace: ClosedJaxpr | Jaxpr, in_rule: bool = False) -> bool:
    """Whether a callback that `call_widened` cannot replace gives 64 bits."""
    for eqn in _equations(trace):
        name = eqn.primitive.name
        is_called = name == "io_callback" or (name == "pure_callback" and in_rule)
        if is_called and any(is_wide(v.aval.dtype) for v in eqn.outvars):  # type: ignore[attr-defined]
            return True
        # Equinox and Diffrax raise their errors from a callback in a branch that is not taken.
        inner = () if name == "cond" and in_rule else jaxprs_in_params(eqn.params)
        if any(is_out_of_reach(each, in_rule or _has_rule(eqn)) for each in inner):
            return True
    return False


def call_widened(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, with `from_trace` in place of its calls of `jax.pure_callback`."""
    closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    outputs = jax.core.eval_jaxpr(_widened(closed).jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _widened(value: Any) -> Any:
    """A trace, or an operation's setting, with its callbacks replaced."""
    if type(value) is tuple:
        return tuple(map(_widened, value))
    if not (isinstance(value, ClosedJaxpr | Jaxpr) and has_callback(value)):
        return value
    if isinstance(value, Jaxpr):
        return value.replace(eqns=list(map(_widened_equation, value.eqns)))
    return value.replace(jaxpr=_widened(value.jaxpr))


def _widened_equation(eqn: JaxprEqn) -> JaxprEqn:
    params = eqn.params
    if eqn.primitive.name != "pure_callback":
        return eqn if _has_rule(eqn) else eqn.replace(params=_widened_values(params))
    given, shapes = (
        [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]  # type: ignore[attr-defined]
        for atoms in (eqn.invars, eqn.outvars)
    )

    @jax.custom_jvp
    def call(*arrays: Array) -> list[Array]:
        return from_trace(params["callback"], shapes, *arrays, vmap_method=params["vmap_method"])

    @call.defjvp
    def refuse(*_: Any) -> Any:
        # The numbers travel as integers, so JAX would take their derivatives to be 0.
        raise ValueError("A pure_callback has no derivative, unless jax.custom_jvp gives it one.")

    (replacement,) = jax.make_jaxpr(jax.jit(call))(*given).eqns
    return replacement.replace(invars=eqn.invars, outvars=eqn.outvars)


def _widened_values(params: dict[str, Any]) -> dict[str, Any]:
    return {name: _widened(value) for name, value in params.items()}
