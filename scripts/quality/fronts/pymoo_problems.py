"""Each of pymoo's problems with inequalities, by its name there, as in `pymoo_problems.osy`."""

from collections.abc import Callable

import jax
import numpy as np
from pymoo.problems import get_problem

import jaxde


def __getattr__(name: str) -> jaxde.Problem:
    """A problem whose functions get a whole population in one callback."""
    if name.startswith("_"):
        raise AttributeError(name)
    problem = get_problem(name)

    def output(kind: str, length: int) -> Callable[[jax.Array], jax.Array]:
        def call(x: jax.Array) -> np.ndarray:
            with np.errstate(all="ignore"):
                rows = np.asarray(x).reshape(-1, problem.n_var)
                values = problem.evaluate(rows, return_values_of=[kind])
            return values.reshape(*x.shape[:-1], length)

        shape = jax.ShapeDtypeStruct((length,), np.float64)
        return lambda x: jax.pure_callback(call, shape, x, vmap_method="expand_dims")

    return jaxde.Problem(
        output("F", problem.n_obj),
        jaxde.Bounds(problem.xl, problem.xu),
        constraints=output("G", problem.n_ieq_constr),
        n_objectives=problem.n_obj,
    )
