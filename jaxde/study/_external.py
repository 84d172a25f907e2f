"""Another library's optimizer as an algorithm of a study."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

from jaxde._core.pytree import static
from jaxde.algorithms import Optimizer
from jaxde.algorithms.plan import Context


class External(Optimizer):
    """An adapter, which `Meter` describes, with its keyword arguments as pairs."""

    adapter: Callable[..., Any] = static()
    settings: tuple[tuple[str, Any], ...] = static(default=())

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.adapter).bind(*range(4), **dict(self.settings))
        except TypeError as error:
            raise TypeError(
                "An adapter is called as adapter(objective, bounds, max_evals, seed, **settings), "
                f"which this one does not allow: {error}."
            ) from None

    def plan(self, context: Context) -> NoReturn:
        raise TypeError("Another library's optimizer runs only in a study.")

    def population_size(self, dim: int) -> int:
        return 1

    def planned_evals(self, max_evals: Any, dim: int) -> None:
        return None
