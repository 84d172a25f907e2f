"""The DE variants, and the names that study files know them by."""

from jaxde.algorithms.ade import ADE
from jaxde.algorithms.arrde import ARRDE
from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.center_de import CenterDE
from jaxde.algorithms.cmaes import CMAES
from jaxde.algorithms.de import DE
from jaxde.algorithms.epsilon_de import EpsilonDE
from jaxde.algorithms.gde3 import GDE3
from jaxde.algorithms.jade import JADE
from jaxde.algorithms.jde import JDE
from jaxde.algorithms.jso import JSO
from jaxde.algorithms.lmmaes import LMMAES
from jaxde.algorithms.lshade import LSHADE
from jaxde.algorithms.lsrtde import LSRTDE
from jaxde.algorithms.method import Method
from jaxde.algorithms.newton import Newton
from jaxde.algorithms.ode import ODE, CentroidODE
from jaxde.algorithms.pgpe import PGPE
from jaxde.algorithms.plan import Optimizer
from jaxde.algorithms.pso import PSO
from jaxde.algorithms.rde26 import RDE26
from jaxde.algorithms.sade import SaDE
from jaxde.algorithms.sde import SDE
from jaxde.algorithms.shade import SHADE

REGISTRY: dict[str, type[Optimizer]] = {
    "de": DE,
    "ode": ODE,
    "centroid_ode": CentroidODE,
    "center_de": CenterDE,
    "jde": JDE,
    "sade": SaDE,
    "ade": ADE,
    "sde": SDE,
    "jade": JADE,
    "shade": SHADE,
    "lshade": LSHADE,
    "jso": JSO,
    "lsrtde": LSRTDE,
    "rde26": RDE26,
    "arrde": ARRDE,
    "pso": PSO,
    "epsilon_de": EpsilonDE,
    "cmaes": CMAES,
    "lmmaes": LMMAES,
    "pgpe": PGPE,
    "newton": Newton,
    "gde3": GDE3,
}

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
    "REGISTRY",
    "SDE",
    "SHADE",
    "Algorithm",
    "CenterDE",
    "CentroidODE",
    "EpsilonDE",
    "Method",
    "Newton",
    "Optimizer",
    "SaDE",
]
