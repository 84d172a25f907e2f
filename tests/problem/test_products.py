"""A GPU rounds the inputs of a float32 product to 11 bits, unless the program asks for more."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._problem.tracing import traced_function
from tests.support import box

MATRIX = np.arange(9.0).reshape(3, 3)
SLOW = pytest.mark.slow
DE = jaxde.DE(pop_size=8)


def precisions(function, *arguments):
    """The precisions of the products in a function's program for a GPU."""
    with jax.enable_x64(False):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    # A product with a square table of zeros and ones ranks a front, and is exact anyway.
    products = [each for each in products if not re.search(r"<(\d\d\d)x\1xf32>", each)]
    return {re.search("HIGHEST|HIGH|$", product).group() or "DEFAULT" for product in products}


@jax.custom_vjp
def with_a_rule(x):
    return MATRIX @ x


with_a_rule.defvjp(lambda x: (MATRIX @ x, None), lambda _, slope: (slope @ MATRIX,))
nested = jax.jit(lambda x: x @ MATRIX)


def vector(x, c=1.0):
    return nested(x - c) + jnp.convolve(x, x, "same") + jnp.einsum("ij,j", MATRIX, x)


def scalar(x, c=1.0):
    return vector(x, c) @ x


def solved(c, objective=scalar, algorithm=DE, **options):
    return jaxde.minimize(
        objective, box(3), args=(c,), algorithm=algorithm, max_evals=99, **options
    )


def stepped(c):
    problem = jaxde.Problem(scalar, box(3), args=(c,), constraints=vector)
    return DE.step(DE.init(jax.random.key(0), problem), problem)


PATHS = {
    "minimize": lambda c: solved(
        c, constraints=vector, stop=lambda state: scalar(state.best.x) < 0
    ),
    "call": lambda c: jaxde.Problem(scalar, box(3), args=(c,))(jnp.ones((2, 3))),
    "slope of a call": jax.grad(lambda c: jaxde.Problem(scalar, box(3), args=(c,))(jnp.ones(3))),
    "init and step": stepped,
    "traced_function": lambda c: traced_function(scalar, np.ones(3))(jnp.full(3, c)),
    "pareto": lambda c: jaxde.pareto(vector, box(3), args=(c,), max_evals=400),
    "optimum": pytest.param(jax.grad(lambda c: solved(c, constraints=vector).x.sum()), marks=SLOW),
    "default": pytest.param(lambda c: jaxde.minimize(scalar, box(3), args=(c,)), marks=SLOW),
    "constrained default": pytest.param(
        lambda c: jaxde.minimize(scalar, box(3), args=(c,), constraints=vector), marks=SLOW
    ),
    "rule in Newton": pytest.param(
        lambda c: solved(c, lambda x, c: with_a_rule(x - c) @ x, jaxde.Newton()), marks=SLOW
    ),
}


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_every_product_has_full_precision(path):
    assert precisions(path, 1.0) == {"HIGHEST"}


def test_a_precision_that_the_user_has_chosen_is_kept():
    assert precisions(scalar, np.ones(3)) == {"DEFAULT"}
    with jax.default_matmul_precision("high"):
        assert precisions(PATHS["call"], 1.0) == {"HIGH"}
    problem = jaxde.Problem(lambda x: jnp.dot(x, x, precision="default"), box(3))
    assert precisions(lambda x: problem(x), np.ones(3)) == {"DEFAULT"}
