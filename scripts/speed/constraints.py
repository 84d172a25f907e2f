"""The first call with a list of 200 scalar constraints, over one constraint with 200 values."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from fresh import in_new_process
from race import verdict

import jaxde

HEADER = "200 constraints | method | CPU seconds | over one constraint | bar"
COUNT, DIM, BAR = 200, 10, 3
FIRST, SECOND = np.random.default_rng(0).integers(DIM, size=(2, COUNT))
LIMITS = np.linspace(1, 3, COUNT)


def one_constraint() -> list:
    return [lambda x: x[FIRST] ** 2 + x[SECOND] - LIMITS]


def lambdas() -> list:
    rows = zip(FIRST.tolist(), SECOND.tolist(), LIMITS.tolist(), strict=True)
    return [lambda x, i=i, j=j, limit=limit: x[i] ** 2 + x[j] - limit for i, j, limit in rows]


def objects() -> list:
    def function(x, i, j):
        return x[i] ** 2 + x[j]

    rows = zip(FIRST, SECOND, LIMITS, strict=True)
    return [jaxde.Constraint(function, upper=limit, args=(i, j)) for i, j, limit in rows]


def formulas() -> list:
    """No two of them have the same operations."""
    unary = (jnp.sin, jnp.cos, jnp.tanh, jnp.abs, jnp.square, jnp.negative)
    binary = (jnp.add, jnp.subtract, jnp.multiply, jnp.maximum)

    def formula(parts: tuple[Callable, ...], i: int, j: int, limit: float) -> Callable:
        outer, left, right, join = parts
        return lambda x: outer(join(left(x[i]), right(x[j]))) - limit

    choices = list(itertools.product(unary, unary, unary, binary))
    chosen = [choices[index] for index in np.random.default_rng(0).permutation(len(choices))]
    return list(map(formula, chosen, FIRST.tolist(), SECOND.tolist(), LIMITS.tolist()))


FORMS = {
    "one constraint with 200 values": one_constraint,
    "lambdas that differ in indices and a number": lambdas,
    "`Constraint` objects with their own limits and `args`": objects,
    "different formulas": formulas,
}


def _seconds(form: Callable[[], list], method: str) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    algorithm = None if method == "auto" else jaxde.algorithms.REGISTRY[method]()
    began = time.process_time()
    result = jaxde.minimize(
        lambda x: jnp.sum((x - 2) ** 2),
        [(-5, 5)] * DIM,
        constraints=form(),
        algorithm=algorithm,
        max_evals=10_000,
    )
    jax.block_until_ready(result.violations)
    return time.process_time() - began


def first_calls(methods: list[str], repeats: int) -> Iterator[str]:
    """Each call is the first of a new process, and includes tracing and compiling."""
    for method in methods:
        rounds = [
            [in_new_process(_seconds, form, method) for form in FORMS.values()]
            for _ in range(repeats)
        ]
        seconds = [statistics.median(each) for each in zip(*rounds, strict=True)]
        for (name, form), taken in zip(FORMS.items(), seconds, strict=True):
            ratio = taken / seconds[0]
            judged = "" if form is one_constraint else f"{BAR}: {verdict(ratio <= BAR)}"
            yield f"{name} | {method} | {taken:.2f} | {ratio:.2f} | {judged}"
