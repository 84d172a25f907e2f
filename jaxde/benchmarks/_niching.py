"""The CEC-2013 niching suite: 20 problems, of which every global optimum is to be found.

The official functions are maximized, so these are their negatives. See Li, Engelbrecht and
Epitropakis (2013), "Benchmark functions for CEC'2013 special session and competition on niching
methods for multimodal function optimization".
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._problem.bounds import Bounds
from jaxde._problem.problem import Problem
from jaxde.benchmarks import _basic as basic
from jaxde.benchmarks import _cec_data
from jaxde.benchmarks._arrays import along, mean, total
from jaxde.benchmarks._elementary import cos, log, power, sin, sinpi_squared
from jaxde.benchmarks._suite import Entry, Objective, Request, Suite, words


def _trap(x: Array) -> Array:
    corners = jnp.asarray([0, 2.5, 5, 7.5, 12.5, 17.5, 22.5, 27.5, 30], x.dtype)
    heights = jnp.asarray([200, 0, 160, 0, 140, 0, 160, 0, 200], x.dtype)
    return -jnp.interp(x[0], corners, heights)


def _equal_maxima(x: Array) -> Array:
    return -(sinpi_squared(5 * x[0]) ** 3)


def _uneven_maxima(x: Array) -> Array:
    envelope = jnp.exp(-2 * math.log(2) * ((x[0] - 0.08) / 0.854) ** 2)
    return envelope * _equal_maxima(power(x, 0.75) - 0.05)


def _himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _camel(x: Array) -> Array:
    a, b = x * x
    return (4 - 2.1 * a + a * a / 3) * a + x[0] * x[1] + 4 * (b - 1) * b


def _shubert(x: Array) -> Array:
    return jnp.prod(sum(j * cos((j + 1) * x + j) for j in range(1, 6)))


def _vincent(x: Array) -> Array:
    return -mean(sin(10 * log(x)))


def _modified_rastrigin(x: Array) -> Array:
    return 18 * total(sinpi_squared(along(x, [3, 4]) * x + 0.5))


@dataclasses.dataclass(frozen=True)
class _Composition:
    """A blend in which each of the `functions` makes two components.

    Attributes:
        matrices: The name of the official rotations, or None if there are none.
    """

    functions: tuple[Callable[[Array], Array], ...]
    widths: tuple[float, ...]
    stretches: tuple[float, ...]
    matrices: str | None = None

    def __call__(self, x: Array, shifts: Array, matrices: Array) -> Array:
        offsets = x[None] - shifts
        corner = self._components(jnp.full(shifts.shape, 5, x.dtype), matrices)
        values = 2000 * self._components(offsets, matrices) / corner
        exponents = -basic.sphere(offsets) / (2 * len(x) * along(values, self.widths) ** 2)
        nearest = exponents.max()
        damping = jnp.where(exponents == nearest, 1, -jnp.expm1(10 * nearest))
        weights = damping * jnp.exp(exponents - nearest)
        return total(weights * values) / total(weights)

    def _components(self, offsets: Array, matrices: Array) -> Array:
        z = jnp.einsum("ki,kij->kj", offsets, matrices, precision=lax.Precision.HIGHEST)
        pairs = jnp.split(z, len(self.functions))
        return jnp.concatenate([f(pair) for f, pair in zip(self.functions, pairs, strict=True)])

    def data(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        count, dim = len(self.widths), request.dim
        shifts = _cec_data.niching("optima", request.data_dir).reshape(-1, 100)[:count, :dim]
        matrices = np.eye(dim)[None]
        if self.matrices is not None:
            numbers = _cec_data.niching(f"{self.matrices}_M_D{dim}", request.data_dir)
            matrices = numbers.reshape(-1, dim, dim)[:count]
        return shifts, matrices / np.array(self.stretches)[:, None, None]


_CF1 = _Composition(
    (basic.griewank, basic.weierstrass, basic.sphere), (1,) * 6, (1, 1, 8, 8, 1 / 5, 1 / 5)
)
_CF2 = _Composition(
    (basic.rastrigin, basic.weierstrass, basic.griewank, basic.sphere),
    (1,) * 8,
    (1, 1, 10, 10, 1 / 10, 1 / 10, 1 / 7, 1 / 7),
)
_CF3 = _Composition(
    (basic.griewank_rosenbrock, basic.weierstrass, basic.griewank),
    (1, 1, 2, 2, 2, 2),
    (1 / 4, 1 / 10, 2, 1, 2, 5),
    "CF3",
)
_CF4 = _Composition(
    (basic.rastrigin, basic.griewank_rosenbrock, basic.weierstrass, basic.griewank),
    (1, 1, 1, 1, 1, 2, 2, 2),
    (4, 1, 4, 1, 1 / 10, 1 / 5, 1 / 10, 1 / 40),
    "CF4",
)


class Row(NamedTuple):
    """A problem, and the competition's rules for it.

    Attributes:
        upper: The upper limit of all variables, or that of each.
        optima: The number of global optima.
        radius: Points that are no further apart count as one optimum.
        budget: The number of evaluations that a run may make.
        lower: The lower limit, if it is not the negative of `upper`.
    """

    title: str
    function: Any
    dim: int
    upper: Any
    optima: int
    radius: float
    budget: int
    optimum: float = 0.0
    optimum_x: Any = None
    lower: float | None = None
    bias: float = 0.0

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        upper = np.full(self.dim, self.upper, float)
        return -upper if self.lower is None else np.full(self.dim, self.lower, float), upper


# Where one factor of Shubert's function is least and greatest, and its values there.
_DIP_X, _CREST_X = -7.708313735499347, -7.083506407651559
_DIP, _CREST = -12.870885497725684, 14.508007927195033
_CAMEL = -1.0316284534898774, (0.08984201310031807, -0.7126564030207396)
_UNEVEN = -0.9999998284544725, 0.0796997796119
_SHUBERT_2 = _DIP * _CREST, (_CREST_X, _DIP_X)
_SHUBERT_3 = _DIP * _CREST**2, (_CREST_X, _CREST_X, _DIP_X)
_VINCENT = -1.0, math.exp(math.pi / 20), 0.25
_RASTRIGIN = 2.0, (1 / 6, 1 / 8), 0.0


def _composed(number: int, dim: int) -> Row:
    function, budget = (_CF1, _CF2, _CF3, _CF4)[number - 1], 200_000 if dim == 2 else 400_000
    return Row(f"Composition {number}", function, dim, 5, len(function.widths), 0.01, budget)


ROWS = (
    Row("Five-uneven-peak trap", _trap, 1, 30, 2, 0.01, 50_000, -200.0, 0, 0),
    Row("Equal maxima", _equal_maxima, 1, 1, 5, 0.01, 50_000, -1.0, 0.1, 0),
    Row("Uneven decreasing maxima", _uneven_maxima, 1, 1, 1, 0.01, 50_000, *_UNEVEN, 0),
    Row("Himmelblau", _himmelblau, 2, 6, 4, 0.01, 50_000, -200.0, (3, 2), bias=-200.0),
    Row("Six-hump camel back", _camel, 2, (1.9, 1.1), 2, 0.5, 50_000, *_CAMEL),
    Row("Shubert", _shubert, 2, 10, 18, 0.5, 200_000, *_SHUBERT_2),
    Row("Vincent", _vincent, 2, 10, 36, 0.2, 200_000, *_VINCENT),
    Row("Shubert", _shubert, 3, 10, 81, 0.5, 400_000, *_SHUBERT_3),
    Row("Vincent", _vincent, 3, 10, 216, 0.2, 400_000, *_VINCENT),
    Row("Modified Rastrigin", _modified_rastrigin, 2, 1, 12, 0.01, 200_000, *_RASTRIGIN, bias=2.0),
    *(_composed(number, 2) for number in (1, 2, 3)),
    *(_composed(number, dim) for dim in (3, 5, 10) for number in (3, 4)),
    _composed(4, 20),
)


def _build(request: Request) -> Problem:
    entry = request.entry
    row = ROWS[entry.number - 1]
    data = row.function.data(request) if isinstance(row.function, _Composition) else ()
    return Problem(
        Objective(row.function),
        Bounds(*row.limits),
        args=data,
        optimum=row.optimum,
        optimum_x=data[0][0] if data else np.full(row.dim, row.optimum_x, float),
        bias=row.bias,
        name=entry.name,
        traits=entry.traits,
    )


def _entry(number: int, row: Row) -> Entry:
    box = float(row.limits[0].min()), float(row.limits[1].max())
    traits = "multimodal composition" if isinstance(row.function, _Composition) else "multimodal"
    return Entry(f"niching/f{number}", row.title, (row.dim,), row.dim, box, words(traits))


def peak_ratio(row: Row, x: np.ndarray, errors: np.ndarray, accuracy: float) -> float:
    """The share of the global optima among points whose values miss the optimum by `errors`."""
    close = np.abs(errors) <= accuracy
    peaks: list[np.ndarray] = []
    for point in x[close][np.argsort(errors[close])]:
        if all(np.linalg.norm(point - peak) > row.radius for peak in peaks):
            peaks.append(point)
    return min(len(peaks) / row.optima, 1.0)


SUITE = Suite(tuple(_entry(number, row) for number, row in enumerate(ROWS, 1)), _build)
