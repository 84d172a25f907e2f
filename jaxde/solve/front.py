"""What `pareto` returns."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.dominance import dominates
from jaxde._core.pytree import Node, array_module
from jaxde._core.state import State
from jaxde._problem.space import Space
from jaxde.solve.result import Result
from jaxde.solve.stopping import Status


class Front(Node):
    """The last population of a search for several objectives, with its Pareto front marked.

    Every array has one row per member, whatever was found, so `front.fun[front.mask]` is the front
    itself. Its rows come first, in the order of the first objective. The other rows follow, the
    least violating first. With `runs=`, every field gains a leading axis.

    Attributes:
        fun: The values of the objectives, bias included.
        mask: Which rows are feasible and not dominated by another feasible row. Of rows with the
            same point or the same values, only one is marked. A row that holds NaN, or that is
            infinite in every objective, never is.
        violation: Each row's summed constraint violation; 0 if it is feasible.
    """

    fun: Float[Array, "*runs n objectives"]
    mask: Bool[Array, "*runs n"]
    violation: Float[Array, "*runs n"]
    _x: Float[Array, "*runs n dim"]
    _result: Result

    @property
    def x(self) -> Any:
        """The points, in the structure of the bounds, with the rows along a leading axis."""
        return self._result.unchecked(_x=self._x).x

    @property
    def nfev(self) -> Int[Array, " *runs"]:
        """The number of points evaluated, the initializer's included."""
        return self._result.nfev

    @property
    def nfail(self) -> Any:
        """How many evaluations have failed, as for `Result`."""
        return self._result.nfail

    def trials(self) -> Any:
        """Every evaluation as a pandas table, as for `Result`. Each objective has a column."""
        return self._result.trials()

    @property
    def nit(self) -> Int[Array, " *runs"]:
        """The number of generations made."""
        return self._result.nit

    @property
    def success(self) -> Bool[Array, " *runs"]:
        """Whether the front holds a point whose values are all finite."""
        return self._result.success

    @property
    def status(self) -> Status | Int[Array, " *runs"]:
        """Why the run stopped: a `Status`, or its integer codes if batched or traced."""
        return self._result.status

    @property
    def message(self) -> str | list[str]:
        """The status as a sentence; a list of them if batched."""
        return self._result.message

    @property
    def state(self) -> State:
        """The last `State`. Pass it to `pareto` to go on."""
        return self._result.state

    def __repr__(self) -> str:
        rows, objectives = self.fun.shape[-2:]
        return (
            f"Front({self.mask.sum(axis=-1)} of {rows} rows, {objectives} objectives, "
            f"nfev={self.nfev}, success={self.success}, status={self.status!r})"
        )


def make_front(space: Space, result: Result) -> Front:
    """Mark and sort the population of a run, or of runs with a leading axis."""
    xp, members = array_module((space, result)), result.state.members
    assert members.objectives is not None
    values = xp.asarray(members.objectives)
    violation = xp.zeros_like(values[..., 0])
    violation = violation if members.violation is None else xp.asarray(members.violation)
    usable = (violation == 0) & ~xp.isnan(values).any(axis=-1) & (values < np.inf).any(axis=-1)
    beaten = usable[..., :, None] & dominates(values[..., :, None, :], values[..., None, :, :])
    best, x = usable & ~beaten.any(axis=-2), space.decode(xp.asarray(members.x))
    fun = values + xp.asarray(result.state.bias)[..., None, None]
    # With noise, one point may have several values.
    mask = best & ~_repeats(fun, best) & ~_repeats(x, best)
    order = xp.lexsort((values[..., 0], violation, ~mask))

    def arranged(array: Any) -> Any:
        return xp.take_along_axis(
            array, order if array.ndim == order.ndim else order[..., None], order.ndim - 1
        )

    success = result.success & (mask & xp.isfinite(values).all(axis=-1)).any(axis=-1)
    return Front(
        fun=arranged(fun),
        mask=arranged(mask),
        violation=arranged(violation),
        _x=arranged(x),
        _result=result.unchecked(success=success),
    )


def _repeats(rows: Any, among: Any) -> Any:
    """Which rows equal an earlier one of those `among` them."""
    xp = array_module((rows, among))
    numbers = xp.arange(among.shape[-1])
    earlier = xp.broadcast_to(numbers[:, None] < numbers[None], (*among.shape, len(numbers)))
    same = (rows[..., :, None, :] == rows[..., None, :, :]).all(axis=-1)
    return (same & earlier & among[..., :, None]).any(axis=-2)
