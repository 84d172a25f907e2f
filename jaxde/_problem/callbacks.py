"""Keeping 64 bits in the callbacks of a user's function.

JAX calls back from another thread. A `with jax.enable_x64()` block does not reach it, so it would
round what passes through.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.tree_util import Partial
from jaxtyping import Array

from jaxde._problem.host import from_trace, is_wide
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import traced_problem


def with_wide_callbacks(problem: Problem, rows: int) -> Problem | None:
    """A traced problem whose own calls of `jax.pure_callback` go through `from_trace`.

    It is None if some callback cannot be reached in that way, and so works only in float32.
    """
    functions: list[Any] = [problem.objective, *(each.function for each in problem.constraints)]
    traces = [function.func.trace for function in functions]
    if not any(trace.program.calls_python for trace in traces) or _is_x64_on_everywhere():
        return problem
    if any(_is_out_of_reach(trace.closed) for trace in traces):
        return None
    if not any(_has_callback(trace.closed) for trace in traces):
        return problem
    objective, *others = (Partial(_call_widened, function) for function in functions)
    pairs = zip(problem.constraints, others, strict=True)
    constraints = tuple(each.unchecked(function=function) for each, function in pairs)
    return traced_problem(problem.unchecked(objective=objective, constraints=constraints), rows)


def _is_x64_on_everywhere() -> bool:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(lambda: jax.enable_x64.value).result()


def _equations(trace: ClosedJaxpr | Jaxpr) -> list[JaxprEqn]:
    return getattr(trace, "jaxpr", trace).eqns


def _has_rule(eqn: JaxprEqn) -> bool:
    """Whether its derivative is Python code, whose callbacks are not in the trace."""
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _has_callback(trace: ClosedJaxpr | Jaxpr) -> bool:
    return any(
        eqn.primitive.name == "pure_callback"
        or (not _has_rule(eqn) and any(map(_has_callback, jaxprs_in_params(eqn.params))))
        for eqn in _equations(trace)
    )


def _is_out_of_reach(trace: ClosedJaxpr | Jaxpr, in_rule: bool = False) -> bool:
    for eqn in _equations(trace):
        name = eqn.primitive.name
        is_called = name == "io_callback" or (name == "pure_callback" and in_rule)
        if is_called and any(is_wide(v.aval.dtype) for v in eqn.outvars):  # type: ignore[attr-defined]
            return True
        # Equinox and Diffrax raise their errors from a callback in a branch that is not taken.
        inner = () if name == "cond" and in_rule else jaxprs_in_params(eqn.params)
        if any(_is_out_of_reach(each, in_rule or _has_rule(eqn)) for each in inner):
            return True
    return False


def _call_widened(function: Callable[..., Any], *arguments: Any) -> Any:
    closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    outputs = jax.core.eval_jaxpr(_widened(closed).jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _widened(value: Any) -> Any:
    """A trace, or an operation's setting, with its callbacks replaced."""
    if type(value) is tuple:
        return tuple(map(_widened, value))
    if not (isinstance(value, ClosedJaxpr | Jaxpr) and _has_callback(value)):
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

    @jax.jit
    def call(*arrays: Array) -> list[Array]:
        return from_trace(params["callback"], shapes, *arrays, vmap_method=params["vmap_method"])

    (replacement,) = jax.make_jaxpr(call)(*given).eqns
    return replacement.replace(invars=eqn.invars, outvars=eqn.outvars)


def _widened_values(params: dict[str, Any]) -> dict[str, Any]:
    return {name: _widened(value) for name, value in params.items()}
