"""Refusing an index out of range, which JAX would clamp or drop without a word."""

from collections.abc import Iterable, Iterator, Sequence
from types import CodeType
from typing import Any

from jaxde._jax.indices import overruns_in
from jaxde._jax.programs import Trace

_DROP = {"drop", "fill", "FILL_OR_DROP"}
_ASKED_FOR_BY = {"clamp": set(), "fill": {*_DROP, "fill_value"}, "drop": _DROP}
_CONSEQUENCES = {
    "clamp": 'read the nearest entry instead, which .at[i].get(mode="clip") asks for',
    "fill": "make up a value, which fill_value= asks for",
    "drop": 'skip that entry, which mode="drop" asks for',
}


def check_indices(
    role: str,
    program: Trace,
    data: Sequence[Any],
    variables: int,
    code: Sequence[CodeType],
) -> None:
    """Raise if a result depends on a read or a write beyond the end of an array.

    Args:
        role: What to call the function in the message.
        program: Its trace.
        data: The values of its first inputs. The other inputs are the variables.
        variables: How many there are.
        code: The function's Python code. A trace does not tell mode="drop" from the default.
    """
    for overrun in overruns_in(program, data):
        if _ASKED_FOR_BY[overrun.effect].isdisjoint(_words(code)):
            raise IndexError(
                f"The {role} {'writes to' if overrun.effect == 'drop' else 'reads'} index "
                f"{overrun.position} of an array of length {overrun.length}, and the bounds "
                f"give {variables} variable{'s' * (variables != 1)}. JAX would "
                f"{_CONSEQUENCES[overrun.effect]}. Add the missing bounds, or correct the "
                "index: the first one is 0."
            )


def _words(parts: Iterable[Any]) -> Iterator[str]:
    """The strings, the names of keyword arguments and the names in capitals, in some code."""
    for part in parts:
        if isinstance(part, CodeType):
            yield from _words((*part.co_consts, *filter(str.isupper, part.co_names)))
        elif isinstance(part, tuple):
            yield from _words(part)
        elif isinstance(part, str):
            yield part
