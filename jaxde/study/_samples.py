"""What a problem's Python functions gave at a few points, stored beside the rows for later checks.

A run's best point is a poor witness: under noise it is the luckiest of thousands, its random key is
not known, and a change of scale or a looser constraint does not show there.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxde._problem.callables import HostFunction, host_part
from jaxde._problem.constraints import values_at
from jaxde._problem.evaluation import evaluate_on_host
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import full_precision
from jaxde.study._callbacks import call_compiled

POINTS = 4


class Samples(NamedTuple):
    """Flat points, the words of their keys if there are any, and a row of outputs for each.

    A row holds the objective's value, and then the values of the constraints.
    """

    x: list[list[float]]
    keys: list[list[int]] | None
    outputs: list[list[float]]

    @classmethod
    def at(cls, problem: Problem, x: Any, keys: Any) -> "Samples":
        """Call the functions now."""
        points = np.array(x, problem.bounds.flat_lower.dtype)
        wrapped = keys and jax.random.wrap_key_data(jnp.array(keys, np.uint32), impl="threefry2x32")
        if problem.on_host:
            watch = Watch(problem)
            evaluate_on_host(watch.problem, points, wrapped)
            outputs = watch.outputs()
        else:
            outputs = np.asarray(call_compiled(_outputs, problem, points, wrapped), float)
        return cls(points.tolist(), keys, outputs.tolist())

    @classmethod
    def after_a_run(cls, problem: Problem, best: np.ndarray) -> "Samples":
        """Those of a compiled problem, at a run's best point and at some others in the box."""
        rng, box = np.random.default_rng(0), jax.device_get(problem.space.box)
        others = problem.space.decode(box.lower + box.width * rng.random((POINTS - 1, box.dim)))
        keys = rng.integers(2**32, size=(POINTS, 2)).tolist() if problem.stochastic else None
        return cls.at(problem, [best, *np.asarray(others)], keys)


@full_precision()
def _outputs(problem: Problem, points: Any, keys: Any) -> jax.Array:
    """The objective's value and then the constraints' values, in a row for each point."""

    def constraints(flat: jax.Array) -> list[Any]:
        x = problem.bounds.layout.unflatten(flat)
        return [jnp.ravel(values_at(each, x)) for each in problem.constraints]

    return jnp.column_stack([problem.values(points, keys), *jax.vmap(constraints)(points)])


@dataclasses.dataclass
class _Log:
    """Calls a function, and keeps a row of output for each of its first points."""

    function: Callable[..., Any]
    note_points: Callable[..., int] = lambda *arguments: 1
    rows: list[np.ndarray] = dataclasses.field(default_factory=list)

    def as_function(self) -> Partial:
        return Partial(HostFunction(self._call) if host_part(self.function) else self._call)

    def _call(self, *arguments: Any) -> Any:
        if len(self.rows) >= POINTS:
            return self.function(*arguments)
        count = self.note_points(*arguments)  # Before the function can overwrite them.
        output = self.function(*arguments)
        with contextlib.suppress(TypeError, ValueError):  # The search says what is wrong with it.
            numbers: np.ndarray = np.ma.array(output, float, copy=True).filled(np.nan)
            self.rows += list(numbers.reshape(count, -1))
        return output


class Watch:
    """Takes samples from the first calls that a run on the host makes in any case.

    Attributes:
        problem: The problem to run in place of the given one.
    """

    def __init__(self, problem: Problem) -> None:
        self._x: list[list[float]] = []
        self._keys: list[list[int]] = []
        self._logs = [_Log(problem.objective, functools.partial(self._note_points, problem))]
        self._logs += [_Log(constraint.function) for constraint in problem.constraints]
        objective, *others = (log.as_function() for log in self._logs)
        pairs = zip(problem.constraints, others, strict=True)
        constraints = tuple(each.unchecked(function=function) for each, function in pairs)
        self.problem = problem.unchecked(objective=objective, constraints=constraints)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether the functions are called from Python in this thread, and so in order."""
        functions: list[Any] = [problem.objective, *(c.function for c in problem.constraints)]
        return problem.on_host and not any(h and h.executor for h in map(host_part, functions))

    def _note_points(self, problem: Problem, x: Any, *others: Any) -> int:
        points = np.reshape(problem.bounds.layout.flatten("x", x), (-1, problem.dim))
        self._x += points[:POINTS].tolist()
        if problem.stochastic:
            self._keys += np.reshape(jax.random.key_data(others[0]), (-1, 2))[:POINTS].tolist()
        return len(points)

    def outputs(self) -> np.ndarray:
        """A row for each point. The values that a failed call has left out are NaN."""
        count, columns = min(POINTS, *(len(log.rows) for log in self._logs)), []
        for log in self._logs:
            columns.append(np.full((count, max(map(len, log.rows[:count]), default=0)), np.nan))
            for target, row in zip(columns[-1], log.rows, strict=False):
                target[: len(row)] = row
        return np.hstack(columns)

    def samples(self) -> Samples:
        """What has been seen."""
        count = len(outputs := self.outputs())
        return Samples(self._x[:count], self._keys[:count] or None, outputs.tolist())
