"""NIST's 27 nonlinear regressions, https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, polyval, sin

import jaxde

TOLERANCE, MOST_POINTS = 1e-4, 250


def rational(degree: int) -> Callable:
    def model(b, x, _):
        return polyval(b[degree::-1], x) / (1 + x * polyval(b[:degree:-1], x))

    return model


def enso(b, x, _):
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def two_peaks(b, x, _):
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


# By the number of parameters, then by the start of the file's name. Only Nelson has a predictor t.
MODELS: dict[int, dict[str | tuple[str, ...], Callable]] = {
    2: {
        ("BoxBOD", "Misra1a"): lambda b, x, t: b[0] * (1 - exp(-b[1] * x)),
        "DanWood": lambda b, x, t: b[0] * x ** b[1],
        "Misra1b": lambda b, x, t: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        "Misra1c": lambda b, x, t: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
        "Misra1d": lambda b, x, t: b[0] * b[1] * x / (1 + b[1] * x),
    },
    3: {
        "Bennett5": lambda b, x, t: b[0] * (b[1] + x) ** (-1 / b[2]),
        "Chwirut": lambda b, x, t: exp(-b[0] * x) / (b[1] + b[2] * x),
        "Eckerle4": lambda b, x, t: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        "MGH10": lambda b, x, t: b[0] * exp(b[1] / (x + b[2])),
        "Nelson": lambda b, x, t: b[0] - b[1] * x * exp(-b[2] * t),
        "Rat42": lambda b, x, t: b[0] / (1 + exp(b[1] - b[2] * x)),
    },
    4: {
        "MGH09": lambda b, x, t: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        "Rat43": lambda b, x, t: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
        "Roszman1": lambda b, x, t: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    },
    5: {
        "Kirby2": rational(2),
        "MGH17": lambda b, x, t: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    },
    6: {"Lanczos": lambda b, x, t: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))},
    7: {("Hahn1", "Thurber"): rational(3)},
    8: {"Gauss": two_peaks},
    9: {"ENSO": enso},
}


class Fit(NamedTuple):
    """One data set. `args` go to `squares`, and `least` is the certified sum of squares."""

    bounds: np.ndarray
    args: tuple
    least: float


def read(path: Path) -> Fit:
    """A range runs from 0 to ten times the larger starting value, on both sides if signs differ."""
    text = path.read_text()
    starts = np.array(re.findall(r"^\s*b\d+ *= *(\S+) +(\S+) +\S+ +\S+", text, re.M), float)
    reach = 10 * np.abs(starts).max(axis=1)
    bounds = np.transpose([-reach * (starts < 0).any(axis=1), reach * (starts > 0).any(axis=1)])
    data = np.loadtxt(path, skiprows=60)
    y = np.log(data[:, 0]) if path.stem == "Nelson" else data[:, 0]
    # All sets are padded to one length, so that those of one dimension share a compiled program.
    padded = (np.resize(column, MOST_POINTS) for column in (data[:, 1], data[:, -1], y))
    model = [path.stem.startswith(name) for name in MODELS[len(bounds)]].index(True)
    least = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
    return Fit(bounds, (np.int32(model), *padded, np.arange(MOST_POINTS) < len(data)), least)


@functools.cache
def squares(dim: int) -> Callable:
    def objective(b, model, x, t, y, is_real):
        predicted = jax.lax.switch(model, list(MODELS[dim].values()), b, x, t)
        return jnp.sum(jnp.where(is_real, predicted - y, 0) ** 2)

    return objective


def problem(path: Path) -> jaxde.Problem:
    """A fit whose optimum is the certified sum of squares."""
    bounds, args, least = read(path)
    return jaxde.Problem(squares(len(bounds)), bounds, args=args, optimum=least)
