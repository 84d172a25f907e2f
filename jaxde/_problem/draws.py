"""Noticing a function whose numbers change from call to call, which one trace would freeze."""

import pickle
import random
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._jax.comparing import differ
from jaxde._jax.programs import Trace
from jaxde._problem.reach import Reach, is_users_function

# The toss of a coin changes less than twice in so many traces once in 4,000 times.
_MOST_TRACES = 16
_SAMPLE = 256
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


class FrozenDrawError(TypeError):
    """A function gives other numbers in every trace."""

    def __init__(self, role: str) -> None:
        advice = "Pass stochastic=True and draw with jax.random from the key in f(x, key)"
        if role != "objective":
            advice = "Only an objective gets a key, with stochastic=True. Draw beforehand"
        super().__init__(
            f"The {role} gives other numbers each time it is called: it draws from NumPy's or "
            "Python's random numbers, or reads a counter or a clock. Compiling it would freeze one "
            f"draw. {advice}, or wrap it in jaxde.host_objective(fn) to have it called for every "
            "point."
        )


class Watched(NamedTuple):
    """A trace, the user's code that may have run for it, and whether a known generator moved."""

    closed: Trace
    output: Any
    code: tuple[types.CodeType, ...]
    drew: bool


def watch(reach: Reach, call: Callable[[], Any]) -> tuple[Any, tuple[types.CodeType, ...], bool]:
    """Make a call, and give the last three parts of `Watched`."""
    code = tuple(each.__code__ for each in reach.objects.values() if is_users_function(each))
    before = _generator_states(reach)
    return call(), code, _generator_states(reach) != before


def _generator_states(reach: Reach) -> bytes:
    """The states of the global generators, and of those that a function can reach."""
    found = [
        each
        for each in reach.objects.values()
        if issubclass(type(each), _GENERATORS) and not isinstance(each, random.SystemRandom)
    ]
    states = [
        each.getstate() if isinstance(each, random.Random) else _numpy_state(each)
        for each in (np.random.get_bit_generator(), *found)  # type: ignore[attr-defined]
    ]
    return pickle.dumps((random.getstate(), states))


def _numpy_state(generator: Any) -> Any:
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return getattr(generator, "bit_generator", generator).state


def steady(role: str, first: Watched, trace: Callable[[], Watched]) -> Watched:
    """Trace again until two traces agree, and return one of them."""
    changes = 0
    for _ in range(_MOST_TRACES):
        try:
            second = trace()
        except Exception:
            break
        # A cache that has kept one of the first trace's tracers spoils all later traces.
        if _tracers_in(second) > _tracers_in(first):
            break
        if differ(first.closed, second.closed):
            # One change is allowed, since the first call may have filled a cache.
            first, changes = second, changes + 1
            if changes > 1:
                raise FrozenDrawError(role)
        elif not second.drew:
            break
    return first


def _tracers_in(trace: Watched) -> int:
    return sum(isinstance(each, jax.core.Tracer) for each in trace.closed.consts)


def summary(trace: Watched, values: list[Any]) -> Hashable:
    """What must recur for an earlier call's trace to serve as the second one."""
    return trace.code, *map(_sample, values)


def _sample(value: Any) -> Hashable:
    if not isinstance(value, np.ndarray):
        return id(value)
    return value.flat[:: value.size // _SAMPLE + 1].tobytes()
