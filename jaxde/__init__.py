"""Differential evolution in pure functional JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxde import initializers, jumps, members, random, rankings, space  # noqa: F401
from jaxde._core.state import State
from jaxde._problem.bounds import Bounds
from jaxde._problem.callables import host_objective
from jaxde._problem.constraints import Constraint, equality
from jaxde._problem.problem import Problem
from jaxde._problem.variables import Choice, Integer, Permutation, Real
from jaxde._version import __version__
from jaxde.algorithms import (
    ADE,
    ARRDE,
    CMAES,
    DE,
    GDE3,
    JADE,
    JDE,
    JSO,
    LMMAES,
    LSHADE,
    LSRTDE,
    ODE,
    PGPE,
    PSO,
    RDE26,
    SDE,
    SHADE,
    Algorithm,
    CenterDE,
    CentroidODE,
    EpsilonDE,
    Method,
    Newton,
    Optimizer,
    SaDE,
)
from jaxde.algorithms.center import CenterMember
from jaxde.operators.mutation import Dither
from jaxde.plans import Auto, Chain, Restart
from jaxde.solve import (
    AskTell,
    Fit,
    Front,
    History,
    Minima,
    Result,
    Status,
    Trial,
    least_squares,
    load_state,
    maximize,
    minima,
    minimize,
    pareto,
    save_state,
)

if TYPE_CHECKING:
    from jaxde import analysis, benchmarks, compat, papers
    from jaxde._audit import Audit, audit
    from jaxde.study import Study, load_results

__all__ = [
    "ADE",
    "ARRDE",
    "CMAES",
    "DE",
    "GDE3",
    "JADE",
    "JDE",
    "JSO",
    "LMMAES",
    "LSHADE",
    "LSRTDE",
    "ODE",
    "PGPE",
    "PSO",
    "RDE26",
    "SDE",
    "SHADE",
    "Algorithm",
    "AskTell",
    "Audit",
    "Auto",
    "Bounds",
    "CenterDE",
    "CenterMember",
    "CentroidODE",
    "Chain",
    "Choice",
    "Constraint",
    "Dither",
    "EpsilonDE",
    "Fit",
    "Front",
    "History",
    "Integer",
    "Method",
    "Minima",
    "Newton",
    "Optimizer",
    "Permutation",
    "Problem",
    "Real",
    "Restart",
    "Result",
    "SaDE",
    "State",
    "Status",
    "Study",
    "Trial",
    "__version__",
    "analysis",
    "audit",
    "benchmarks",
    "compat",
    "equality",
    "host_objective",
    "initializers",
    "jumps",
    "least_squares",
    "load_results",
    "load_state",
    "maximize",
    "minima",
    "minimize",
    "papers",
    "pareto",
    "rankings",
    "save_state",
]

# These load on first use, which keeps pandas, matplotlib and SciPy out of `import jaxde`.
_LAZY_MODULES = ("analysis", "benchmarks", "compat", "papers")
_LAZY_NAMES = {"Study": "study", "load_results": "study", "Audit": "_audit", "audit": "_audit"}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"jaxde.{name}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(f"jaxde.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
