"""Leaving the accelerator out of a search that is too light to gain from it."""

import math
from typing import Any

import jax

from jaxde._problem.effort import elements_per_member
from jaxde.solve.devices import host_device, usable_cores
from jaxde.solve.request import Runs

# The array elements that a core computes while an accelerator launches one generation: of one
# method, and of a plan that keeps changing between methods. These are estimates.
_MOST_ELEMENTS, _MOST_ELEMENTS_IN_CYCLES = 2**18, 2**21
# Short steps hold the interpreter's lock for much of their time, so more cores are not counted on.
_MOST_CORES = 4


def quicker_cpu(runs: Runs) -> Any:
    """The CPU if it suits these runs better than the default device does; otherwise None.

    The choice follows from counts, so that a key gives one run. A device that the user has chosen,
    as the default or for an array, is kept.
    """
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    if is_chosen or (cpu := host_device()) is None:
        return None
    arrays = jax.tree.leaves((runs.search, runs.setup, runs.resumed))
    if any(isinstance(array, jax.Array) and array.committed for array in arrays):
        return None
    plan = runs.search.plan
    in_a_row = math.ceil(math.prod(runs.shape) / min(usable_cores(), _MOST_CORES))
    elements = in_a_row * plan.largest_size * elements_per_member(runs.search.problem)
    most = _MOST_ELEMENTS_IN_CYCLES if plan.cycles else _MOST_ELEMENTS
    return cpu if elements <= most else None


def in_host_memory(runs: Runs) -> Runs:
    """The runs without arrays on the accelerator, which every call would have to fetch."""
    search, setup, resumed = jax.device_get((runs.search, runs.setup, runs.resumed))
    return runs.replace(search=search, setup=setup, resumed=resumed)
