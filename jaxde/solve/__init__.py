"""Running an algorithm to its end: the loop, stopping, batching, and control from Python."""

from jaxde.solve.ask_tell import AskTell
from jaxde.solve.engines import batch_size_for
from jaxde.solve.fit import Fit
from jaxde.solve.front import Front
from jaxde.solve.least_squares import least_squares
from jaxde.solve.minima import Minima, minima
from jaxde.solve.minimize import maximize, minimize
from jaxde.solve.pareto import pareto
from jaxde.solve.result import History, Result
from jaxde.solve.saving import load_state, save_state
from jaxde.solve.stopping import Status
from jaxde.solve.trials import Trial

__all__ = [
    "AskTell",
    "Fit",
    "Front",
    "History",
    "Minima",
    "Result",
    "Status",
    "Trial",
    "batch_size_for",
    "least_squares",
    "load_state",
    "maximize",
    "minima",
    "minimize",
    "pareto",
    "save_state",
]
