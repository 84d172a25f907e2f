"""The steps in which Python runs a program that has been cut into pieces."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core.packing import Layout

# A loop's signal is 0 once it has ended, and else one of these.
DUE, BEGINNING = 1, 2
# A loop may make one pass ahead of its signal for so many that it has made, up to a limit.
_PASSES_PER_GUESS, _MOST_AHEAD = 8, 32


@dataclasses.dataclass(eq=False)
class Slot:
    """Holds one array between steps. With a layout, that array is several small ones."""

    type: jax.ShapeDtypeStruct
    layout: Layout | None = None


Held = dict[Slot, Any]
# `serve(task, count, *rows)` answers a call.
Serve = Callable[..., Sequence[jax.Array]]
Step = Callable[[Held, Serve], None]


@dataclasses.dataclass
class Piece:
    """Computes the slots `writes` from the slots `reads`, unless `compute` is None.

    Attributes:
        copied: Slots that get the array which another has held before the step.
        repeated: Slots that get the array which the step has computed for another.
    """

    compute: Callable[..., Sequence[Any]] | None
    reads: list[Slot]
    writes: list[Slot]
    copied: dict[Slot, Slot] = dataclasses.field(default_factory=dict)
    repeated: dict[Slot, Slot] = dataclasses.field(default_factory=dict)

    def __call__(self, held: Held, serve: Serve | None = None) -> None:
        copies = [(slot, held[source]) for slot, source in self.copied.items()]
        if self.compute is not None:
            arrays = self.compute(*map(held.__getitem__, self.reads))
            held.update(zip(self.writes, arrays, strict=True))
        held.update(copies)
        for slot, first in self.repeated.items():
            held[slot] = held[first]

    def then(self, other: "Piece") -> "Piece":
        """One piece for both, neither of which is compiled yet."""
        filled = [*self.writes, *self.copied, *self.repeated]
        later = (slot for slot in (*other.reads, *other.copied.values()) if slot not in filled)
        reads = list(dict.fromkeys([*self.reads, *self.copied.values(), *later]))
        writes = [*filled, *other.writes, *other.copied, *other.repeated]

        def search(*arrays: jax.Array) -> list[jax.Array]:
            held = dict(zip(reads, arrays, strict=True))
            self(held)
            other(held)
            return [held[slot] for slot in writes]

        return Piece(search, reads, writes)


@dataclasses.dataclass
class Call:
    """Has another program answer."""

    task: Hashable
    reads: list[Slot]
    writes: list[Slot]

    def __call__(self, held: Held, serve: Serve) -> None:
        held.update(zip(self.writes, serve(self.task, *map(held.pop, self.reads)), strict=True))


@dataclasses.dataclass
class Branch:
    """Takes the steps whose number is the first entry of the slot `signal`."""

    signal: Slot
    branches: list[list[Step]]

    def __call__(self, held: Held, serve: Serve) -> None:
        for step in self.branches[np.asarray(held[self.signal])[0]]:
            step(held, serve)


@dataclasses.dataclass
class Loop:
    """Repeats its steps while the first entry of the slot `signal` is not 0."""

    signal: Slot
    steps: list[Step]

    def __call__(self, held: Held, serve: Serve) -> None:
        while np.asarray(held[self.signal])[0]:
            for step in self.steps:
                step(held, serve)


@dataclasses.dataclass
class LoopAhead(Loop):
    """A loop that does not wait for its signal after each pass. A pass not due changes nothing.

    Its last step ends one pass and starts the next. At the beginning that step has no pass to end,
    so it reads zeros from the slots `blank`, and discards what it makes of them.

    Attributes:
        least_ahead: The fewest passes between two reads of the signal, after the first pass.
    """

    blank: list[Slot]
    least_ahead: int

    def __call__(self, held: Held, serve: Serve) -> None:
        if not np.asarray(held[self.signal])[0]:
            return
        held.update((slot, _zeros(slot.type)) for slot in self.blank if slot not in held)
        self.steps[-1](held, serve)
        passes, burst = 0, 1
        while not passes or np.asarray(held[self.signal])[0]:
            for step in self.steps * burst:
                step(held, serve)
            passes += burst
            burst = min(self.least_ahead + passes // _PASSES_PER_GUESS, _MOST_AHEAD)


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    return (np if isinstance(like.dtype, np.dtype) else jnp).zeros(like.shape, like.dtype)
