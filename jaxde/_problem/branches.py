"""A choice whose options hold variables of their own."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from jaxde._core.pytree import array_module, is_traced
from jaxde._problem import templates
from jaxde._problem.kinds import ChoiceKind, Part, stands_for
from jaxde._problem.outputs import Numbers


class Branches(NamedTuple):
    """Where each coordinate of the flat vector applies.

    Attributes:
        options: For each, the coordinates of the options that it lies within, padded with -1.
        resting: What each holds while one of them is not chosen.
    """

    options: Int[np.ndarray, "dim depth"]
    resting: Float[np.ndarray, " dim"]

    def apply(self, x: Numbers) -> Any:
        """Which coordinates of these decoded points count."""
        chosen = x[..., self.options] == 1
        return (chosen | np.broadcast_to(self.options < 0, chosen.shape)).all(axis=-1)

    def settled(self, x: Numbers) -> Any:
        """The points with all other coordinates at rest."""
        xp = array_module(x)
        return xp.where(self.apply(x), x, xp.broadcast_to(self.resting.astype(x.dtype), x.shape))


@dataclasses.dataclass(frozen=True, eq=False)
class BranchKind(ChoiceKind):
    """Its coordinates are a choice's one-hot row, and then those of each option's variables.

    Attributes:
        outlines: Each option with a `Slot` in place of each variable.
        inner: Each option's variables, with starts that count from the choice's own.
        lower: The least value of each coordinate.
        upper: The greatest value.
        resting: What each coordinate holds while its option is not chosen. So points that user
            code cannot tell apart are equal.
    """

    outlines: tuple[Any, ...]
    inner: tuple[tuple[Part, ...], ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    resting: tuple[float, ...]

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, BranchKind) and super().__eq__(other)):
            return False
        return (self.inner, self.resting) == (other.inner, other.resting)

    __hash__ = ChoiceKind.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return BranchKind, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def parts(self, whole: Part) -> Iterator[Part]:
        yield whole._replace(shape=(len(self.options),))
        for number, own in enumerate(self.inner):
            within = (*whole.within, whole.start + number)
            for kind, path, start, shape, _ in own:
                assert kind is not None
                yield from kind.parts(
                    Part(kind, whole.path + path, whole.start + start, shape, within)
                )

    def value(self, piece: Numbers, name: str) -> Any:
        if isinstance(piece, Tracer):
            raise _not_compiled(name)
        piece = np.asarray(piece)
        if piece.ndim > 1:
            values = (self.value(row, name) for row in piece.reshape(-1, piece.shape[-1]))
            return np.fromiter(values, object).reshape(piece.shape[:-1])
        number = piece[: len(self.options)].argmax()
        if not self.inner[number]:
            return self.options[number]
        values = (
            part.kind.value(piece[part.where].reshape(part.shape), name + part.path)  # type: ignore[union-attr]
            for part in self.inner[number]
        )
        return templates.filled(self.outlines[number], values)

    def piece(self, value: Any, name: str) -> Numbers:
        if is_traced(templates.leaves(value)):
            raise _not_compiled(name)
        pieces, errors = [], []
        for number in sorted(range(len(self.options)), key=lambda each: bool(self.inner[each])):
            try:
                if (piece := self._as_option(number, value, name)) is not None:
                    pieces.append(piece)
            except (TypeError, ValueError) as error:
                errors.append(error)
        # Options may differ only in their ranges. If none fits, the check of the bounds says so.
        inside = (each for each in pieces if np.all((self.lower <= each) & (each <= self.upper)))
        if (best := next(itertools.chain(inside, pieces), None)) is not None:
            return best
        if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
            return np.array([self.piece(item, name) for item in value])
        unknown = ValueError(f"{name} must be one of {list(self.options)}, not {value!r}.")
        raise errors[0] if errors else unknown

    def _as_option(self, number: int, value: Any, name: str) -> np.ndarray | None:
        values = templates.values_in(self.outlines[number], value, _are_equal)
        if values is None:
            return None
        piece = np.array(self.resting)
        piece[: len(self.options)] = np.arange(len(self.options)) == number
        for part, given in zip(self.inner[number], values, strict=True):
            own = part.kind.piece(given, name + part.path)  # type: ignore[union-attr]
            if own.shape != part.shape:
                raise ValueError(f"{name}{part.path} has the wrong shape, {np.shape(given)}.")
            piece[part.where] = own.ravel()
        return piece


def _are_equal(value: Any, constant: Any) -> bool:
    return value is constant or stands_for(value, constant)


def _not_compiled(name: str) -> TypeError:
    return TypeError(
        f"The options of {name} hold variables, so compiled code cannot hold them. Wrap the "
        "objective in jaxde.host_objective, or list the variables beside a Choice of numbers. To "
        "read result.x, return the whole result from jit or vmap first."
    )
