"""Options of a `Choice` that hold variables, in nested dicts, lists and tuples."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

IsVariable = Callable[[Any], bool]

# Deep enough for a setting of a step of a scikit-learn pipeline.
_DEEPEST_SEARCH = 4


class Slot:
    """The place of a variable in a template."""


def variables_in(option: Any, is_variable: IsVariable, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each variable with its path, such as "['gamma']", in the order in which they were written."""
    if is_variable(option):
        yield path, option
    elif (items := _items(option)) is not None:
        for key, item in items.items():
            yield from variables_in(item, is_variable, f"{path}[{key!r}]")
    elif _hides_variable(option, is_variable, _DEEPEST_SEARCH):
        raise TypeError(
            f"An option of a Choice holds a variable inside a {type(option).__name__}, where it "
            "cannot be given a value. Put it in a dict, and build the object in the objective."
        )


def replaced(option: Any, is_old: IsVariable, new: Iterator[Any]) -> Any:
    """A copy of the containers, with the next of `new` for each node that `is_old`."""
    if is_old(option):
        return next(new)
    if (items := _items(option)) is None:
        return option
    filled = {key: replaced(item, is_old, new) for key, item in items.items()}
    if isinstance(option, dict):
        copy = option.copy()
        copy.update(filled)
        return copy
    return getattr(option, "_make", type(option))(filled.values())


def filled(template: Any, values: Iterator[Any]) -> Any:
    """The option with these values in its slots."""
    return replaced(template, lambda node: node is Slot, values)


def values_in(template: Any, value: Any, are_equal: Callable[[Any, Any], bool]) -> list[Any] | None:
    """The inverse of `filled`, or None if the value differs from the template elsewhere."""
    if template is Slot:
        return [value]
    wanted, given = _items(template), _items(value)
    if wanted is None:
        return [] if are_equal(value, template) else None
    if given is None or given.keys() != wanted.keys():
        return None
    found: list[Any] = [values_in(wanted[key], given[key], are_equal) for key in wanted]
    return None if any(each is None for each in found) else [v for each in found for v in each]


def leaves(option: Any) -> list[Any]:
    """What the containers hold. Unlike JAX's pytrees, their keys need not have an order."""
    items = _items(option)
    return [option] if items is None else [leaf for item in items.values() for leaf in leaves(item)]


def _items(node: Any) -> dict[Any, Any] | None:
    if isinstance(node, dict):
        return node
    is_named_tuple = isinstance(node, tuple) and hasattr(node, "_make")
    return dict(enumerate(node)) if type(node) in (list, tuple) or is_named_tuple else None


def _hides_variable(thing: Any, is_variable: IsVariable, depth: int) -> bool:
    if is_variable(thing):
        return True
    if not depth or inspect.ismodule(thing) or inspect.isclass(thing):
        return False
    if isinstance(thing, functools.partial):
        parts: Any = [*thing.args, *thing.keywords.values()]
    elif isinstance(thing, Mapping):
        parts = thing.values()
    elif isinstance(thing, list | tuple):
        parts = thing
    else:
        slots = [getattr(thing, name, None) for name in getattr(thing, "__slots__", ())]
        parts = [*getattr(thing, "__dict__", {}).values(), *slots]
    return any(_hides_variable(part, is_variable, depth - 1) for part in parts)
