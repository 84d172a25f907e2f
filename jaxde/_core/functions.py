"""What a Python function refers to, read from its code and its closure without calling it."""

import contextlib
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Some code, and that of every function and comprehension within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def names_in(function: FunctionType) -> list[str]:
    """The names of globals and attributes. Stored studies' ids depend on their order."""
    return list(dict.fromkeys(n for code in codes_in(function.__code__) for n in code.co_names))


def enclosed(function: Any) -> dict[str, Any]:
    """The values of the variables that a function closes over, by name."""
    variables = {}
    for index, cell in enumerate(getattr(function, "__closure__", None) or ()):
        with contextlib.suppress(ValueError):  # It has not been assigned yet.
            variables[function.__code__.co_freevars[index]] = cell.cell_contents
    return variables
