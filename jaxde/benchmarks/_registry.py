"""Finding a benchmark by its name."""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxde._core import checks as check
from jaxde._problem.problem import Problem
from jaxde.benchmarks import (
    _bbob,
    _cec2005,
    _cec2006,
    _cec2008,
    _cec2017,
    _cec2022,
    _classic,
    _code,
    _dtlz,
    _niching,
    _sade,
    _zdt,
)
from jaxde.benchmarks._suite import Entry, Folder, Request, Suite

_SUITES: dict[str, Suite] = {
    "classic": _classic.SUITE,
    "bbob": _bbob.SUITE,
    "cec2005": _cec2005.SUITE,
    "cec2006": _cec2006.SUITE,
    "cec2008": _cec2008.SUITE,
    "cec2017": _cec2017.SUITE,
    "cec2022": _cec2022.SUITE,
    "niching": _niching.SUITE,
    "code": _code.SUITE,
    "sade": _sade.SUITE,
    "zdt": _zdt.SUITE,
    "dtlz": _dtlz.SUITE,
}


def catalog(suite: str | None = None) -> list[Entry]:
    """Describe the available functions, without reading any data or building any problem.

    Args:
        suite: The name of one suite. By default, all suites are described.

    Returns:
        One `Entry` per function.

    Example:
        >>> entry = catalog("classic")[4]
        >>> entry.name, entry.title, entry.default_dim, entry.box
        ('classic/f5', 'Rastrigin', 10, (-5.12, 5.12))
    """
    names = _SUITES if suite is None else [check.choice("The suite", suite, _SUITES)]
    return [entry for name in names for entry in _SUITES[name].entries]


def get(
    name: str,
    dim: int | None = None,
    *,
    instance: int = 1,
    data_dir: Folder = None,
    n_objectives: int | None = None,
) -> Problem:
    """Build one benchmark problem.

    Args:
        name: The suite and the function, such as "bbob/f15", in any letter case.
        dim: The number of variables; by default the function's own.
        instance: Which shifts and rotations to use, in the suites that generate them.
        data_dir: A folder of the official CEC data files. By default the folder that the
            environment variable JAXDE_CEC_DATA names, else the packages of the `cec` extra.
        n_objectives: The number of objectives. Only DTLZ offers a choice, and has 3 by default.

    Returns:
        The `Problem`.

    Example:
        >>> problem = get("classic/rastrigin", dim=2)
        >>> problem.name, float(problem([1.0, 0.0]))
        ('classic/f5', 1.0)
    """
    entry = _find(name)
    dim = entry.default_dim if dim is None else check.count("dim", dim)
    if dim not in entry.dims:
        raise ValueError(f"{entry.name} is defined for {_describe(entry.dims)}, not for {dim}.")
    instance = check.count("instance", instance, high=100_000)
    if instance != 1 and not _SUITES[entry.suite].has_instances:
        raise ValueError(
            f"{entry.name} has only instance 1, not {instance}. "
            "For variants of it, use benchmarks.shifted or benchmarks.rotated."
        )
    if n_objectives is not None:
        n_objectives = check.count("n_objectives", n_objectives)
        if n_objectives > 1 and _SUITES[entry.suite].front is None:
            raise ValueError(f"{entry.name} has one objective, not {n_objectives}.")
    return _SUITES[entry.suite].build(Request(entry, dim, instance, data_dir, n_objectives))


def suite(
    name: str,
    dim: int | None = None,
    *,
    instance: int = 1,
    data_dir: Folder = None,
    n_objectives: int | None = None,
) -> list[Problem]:
    """Build all problems of a suite.

    Args:
        name: The suite, such as "bbob".
        dim: The number of variables. Functions that have another, fixed dimension are left out.
        instance: Which shifts and rotations to use, in the suites that generate them.
        data_dir: A folder of the official CEC data files, as for `get`.
        n_objectives: The number of objectives. Only DTLZ offers a choice.

    Returns:
        The problems, in the suite's order.

    Example:
        >>> len(suite("classic")), len(suite("classic", dim=30))
        (34, 20)
    """
    entries = catalog(check.choice("The suite", name, _SUITES))
    if dim is not None:
        dim = check.count("dim", dim)
        # If none fits, `get` says which dimensions there are.
        entries = [entry for entry in entries if dim in entry.dims] or entries
    return [
        get(entry.name, dim, instance=instance, data_dir=data_dir, n_objectives=n_objectives)
        for entry in entries
    ]


def pareto_front(name: str, points: int = 1000, *, n_objectives: int | None = None) -> np.ndarray:
    """Sample the true front of a benchmark with several objectives, such as for IGD+.

    Args:
        name: A problem of ZDT or DTLZ, such as "zdt/1".
        points: About how many points to give. A grid takes the nearest size below this that it
            can, and the front of "zdt/5" always has 31.
        n_objectives: The number of objectives, as for `get`.

    Returns:
        The values of the objectives, with one row per point.

    Example:
        >>> pareto_front("zdt/2", 3).tolist()
        [[0.0, 1.0], [0.5, 0.75], [1.0, 0.0]]
    """
    entry = _find(name)
    front = _SUITES[entry.suite].front
    if front is None:
        raise ValueError(f"{entry.name} has one objective, so it has an optimum and no front.")
    if n_objectives is not None:
        n_objectives = check.count("n_objectives", n_objectives)
    return front(entry, n_objectives, check.count("points", points, 2))


def peak_ratio(
    name: str, points: ArrayLike, accuracy: float = 1e-5, *, data_dir: Folder = None
) -> float:
    """Compute the share of a niching problem's global optima that are among some points.

    A point counts if its value is within `accuracy` of the optimum, and no better point that counts
    lies within the problem's official radius.

    Args:
        name: A problem of the CEC-2013 niching suite, such as "niching/f4".
        points: One point per row, such as `found.x[found.mask]` from `jaxde.minima`.
        accuracy: The largest error of a value. The competition averages over 1e-1 to 1e-5.
        data_dir: A folder of the official data files, as for `get`.

    Returns:
        A number from 0 to 1.

    Example:
        >>> peak_ratio("niching/f2", [[0.1], [0.1001], [0.5], [0.6]])
        0.4
    """
    entry = _find(name)
    if entry.suite != "niching":
        raise ValueError(f"Only the niching suite has a peak ratio, and {entry.name} is not in it.")
    problem, x = get(name, data_dir=data_dir), np.asarray(points, float)
    if x.ndim != 2 or x.shape[1] != problem.dim:
        raise ValueError(f"points must have shape (n, {problem.dim}), not {x.shape}.")
    is_inside = ((problem.bounds.lower <= x) & (x <= problem.bounds.upper)).all(axis=1)
    with jax.enable_x64(True):
        errors = np.asarray(problem(x)) - problem.optimum if len(x) else np.zeros(0)
    errors, accuracy = np.where(is_inside, errors, np.inf), check.number("accuracy", accuracy, 0)
    return _niching.peak_ratio(_niching.ROWS[entry.number - 1], x, errors, accuracy)


def _find(name: str) -> Entry:
    if not isinstance(name, str):
        raise TypeError(f"A benchmark's name is a string such as 'bbob/f15', not {name!r}.")
    known = {label: entry for entry in catalog() for label in (entry.name, entry.alias) if label}
    wanted = name.strip().lower()
    if wanted in known:
        return known[wanted]
    if wanted in _SUITES:
        raise ValueError(
            f"{name!r} is a whole suite: use benchmarks.suite({wanted!r}), "
            f"or name one function, such as '{_SUITES[wanted].entries[0].name}'."
        )
    prefix = wanted.partition("/")[0]
    if prefix in _SUITES:
        entries = _SUITES[prefix].entries
        choices = f"{prefix} has {entries[0].name} to {entries[-1].name}"
    else:
        choices = f"a name is a suite ({', '.join(_SUITES)}) and a function, as in 'classic/f1'"
    hint = check.suggestion(wanted if "/" in wanted else f"classic/{wanted}", known)
    raise ValueError(f"There is no benchmark {name!r}: {choices}.{hint}")


def _describe(dims: Sequence[int]) -> str:
    if isinstance(dims, range):
        return f"dim from {dims[0]} to {dims[-1]:,}"
    return "dim = " + ", ".join(map(str, dims))
