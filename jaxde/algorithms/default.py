"""The SHADE that was the default of version 0.1, with which its checkpoints go on."""

import math
from typing import Any

from jaxde._core.pytree import is_traced
from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.shade import SHADE

_FEWEST, _MOST, _MOST_PER_DIM, _ENOUGH_FOR_ANY_DIM = 8, 256, 20, 32
_TRACED_EVALS_PER_DIM = 1_000


def default_algorithm(dim: int, max_evals: Any) -> Algorithm:
    """SHADE with L-SHADE's short memory, and a population that suits the budget."""
    return SHADE(pop_size=default_size(dim, max_evals), memory_size=6)


def default_size(dim: int, max_evals: Any) -> int:
    """About half the square root of the budget, which is guessed if it is traced.

    It is a power of two, so that similar budgets share a compiled program.
    """
    budget = _TRACED_EVALS_PER_DIM * dim if is_traced(max_evals) else max_evals
    if budget < 2 * _FEWEST:
        return 4
    most = min(max(_MOST_PER_DIM * dim, _ENOUGH_FOR_ANY_DIM), _MOST)
    return 2 ** round(math.log2(min(max(math.sqrt(budget) / 2, _FEWEST), most)))
