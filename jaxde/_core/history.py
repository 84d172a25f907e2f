"""The best value against evaluations, in memory that does not grow with the run."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core import checks as check
from jaxde._core.pytree import Node, array_module, is_traced

DEFAULT_MARKS = 100


class Record(Node):
    """Slot k follows the run until it has made `marks[k]` evaluations, and then stays.

    Attributes:
        recorded: What the user's functions gave, by name, with the slots along the first axis.
    """

    marks: jax.Array
    nfev: jax.Array
    value: jax.Array
    recorded: dict[str, jax.Array] = dataclasses.field(default_factory=dict)

    @classmethod
    def start(cls, marks: Any, nfev: jax.Array, value: jax.Array) -> "Record":
        marks = jnp.asarray(marks, jnp.int32)
        return cls(marks, jnp.full(marks.shape, nfev), jnp.full(marks.shape, value))

    @property
    def following(self) -> jax.Array:
        """Which slots still follow the run."""
        return self.nfev < self.marks

    def update(self, nfev: jax.Array, value: jax.Array) -> "Record":
        following = self.following
        return self.replace(
            nfev=jnp.where(following, nfev, self.nfev),
            value=jnp.where(following, value, self.value),
        )

    def noting(self, values: dict[str, jax.Array], slots: jax.Array) -> "Record":
        """Write each value into these slots. A new name gets its value in all of them."""
        recorded = {}
        for name, value in values.items():
            shape = (*self.marks.shape, *value.shape)
            old = self.recorded.get(name, jnp.full(shape, value, value.dtype))
            if (old.shape, old.dtype) != (shape, value.dtype):
                raise ValueError(
                    f"record[{name!r}] gave {old.dtype}{list(old.shape[1:])} earlier in the run, "
                    f"and now gives {value.dtype}{list(value.shape)}."
                )
            recorded[name] = jnp.where(slots.reshape(-1, *[1] * value.ndim), value[None], old)
        return self.replace(recorded=recorded)


def history_marks(history: Any, max_evals: Any) -> Any:
    """Read `minimize`'s `history` argument as evaluation counts, or None."""
    if history is None or history is False:
        return None
    if np.ndim(history) == 0:
        slots = DEFAULT_MARKS if history is True else check.count("history", history, 2)
        xp = array_module(max_evals)
        # Quadratic spacing resolves the fast start, and still suits a linear axis.
        return xp.ceil(xp.linspace(0, 1, slots) ** 2 * max_evals).astype(np.int32)
    if is_traced(history):
        return history
    marks = np.asarray(history)
    if marks.ndim != 1 or not marks.size or marks.dtype.kind not in "fiu" or not np.all(marks >= 0):
        raise ValueError(
            f"history must be True, a number of slots, or a list of evaluation counts: {history!r}."
        )
    return np.minimum(np.ceil(np.sort(marks)), np.iinfo(np.int32).max).astype(np.int32)
