"""Users' functions as parts of a pytree."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxde._core import checks as check
from jaxde._core.pytree import Constant
from jaxde._problem.key_order import hold_order, release_order
from jaxde._problem.outputs import Failure


class HostFunction:
    """A function that JAX cannot trace; see `host_objective`."""

    def __init__(
        self, function: Callable[..., Any], executor: Any = None, workers: int = 0
    ) -> None:
        self.function = function
        self.executor = executor
        self.workers = workers

    @property
    def asynchronous(self) -> bool:
        """Whether each of the `workers` gets a new point as soon as it is free."""
        return self.workers > 0

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


class Catching(functools.partial[Any]):
    """A function that gives NaN in place of some exceptions."""

    exceptions: tuple[type[Exception], ...]

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        try:
            return super().__call__(*args, **keywords)
        except self.exceptions:
            return Failure(math.nan)


def catching(function: Callable[..., Any], catch: Any) -> Callable[..., Any]:
    """The function, made to fail quietly on an exception class or on any of several."""
    exceptions = tuple(catch) if isinstance(catch, tuple | list) else (catch,)
    for each in exceptions:
        if not (isinstance(each, type) and issubclass(each, Exception)):
            raise TypeError(f"catch must hold subclasses of Exception, not {each!r}.")
    if not exceptions:
        return function
    caught = Catching(function)
    caught.exceptions = exceptions
    return caught


def host_objective(
    fn: Callable[..., Any],
    executor: Any = None,
    *,
    asynchronous: bool = False,
    workers: int | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
) -> HostFunction:
    """Mark an objective or constraint as ordinary Python, to be called with NumPy arrays.

    It is called once for every evaluation counted, and other exceptions than `catch` reach the
    caller.

    Args:
        fn: `fn(x, *args)`.
        executor: Anything with a `map` method, such as a `concurrent.futures` executor, to
            evaluate a generation's points in parallel.
        asynchronous: Give each worker a new point as soon as it is free, without waiting for the
            rest of the generation. The run then depends on the order in which evaluations end.
        workers: How many evaluations to keep under way, if `asynchronous`. By default it is the
            executor's number of workers.
        catch: Exceptions that mean a failed evaluation, as NaN does. It ranks after all others, so
            the search moves away from it, and `result.nfail` counts it.

    Returns:
        The function, marked.

    Example:
        >>> import math, jaxde
        >>> objective = jaxde.host_objective(lambda x: math.cosh(x[0] - 1))
        >>> round(float(jaxde.minimize(objective, [(-5, 5)], max_evals=500).x[0]), 2)
        1.0
    """
    if not callable(fn):
        raise TypeError(f"host_objective needs a function, not {fn!r}.")
    fn = catching(fn, catch)
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor must have a map method, as executors do; {executor!r} has none.")
    if not check.flag("asynchronous", asynchronous):
        if workers is not None:
            raise ValueError("workers is for asynchronous=True; the executor has its own number.")
        return HostFunction(fn, executor)
    if executor is None:
        raise ValueError("asynchronous=True needs an executor.")
    workers = workers_of(executor) if workers is None else workers
    if workers is None:
        raise ValueError(f"The number of workers of {executor!r} is not known: give workers=.")
    return HostFunction(fn, executor, check.count("workers", workers))


def workers_of(executor: Any) -> int | None:
    """Executors have no public way to tell this, so it is read where the common ones keep it."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return sum(executor._client.nthreads().values()) or None
    return getattr(executor, "_max_workers", getattr(executor, "_processes", None))


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    is_number = isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)
    return is_number or isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)


def hold_constants(tree: Any) -> Any:
    """Move what JAX cannot trace into a pytree's structure: such leaves, and the order of keys."""
    return jax.tree.map(lambda leaf: leaf if _is_data(leaf) else Constant(leaf), hold_order(tree))


def held_args(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """`hold_constants` with plain sorted dicts, which is the form that a study's ids describe."""
    return hold_constants(jax.tree.map(lambda leaf: leaf, args))


def release_constants(tree: Any) -> Any:
    """Undo `hold_constants`."""
    released = jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Constant) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Constant),
    )
    return release_order(released)


def as_partial(name: str, function: Any) -> Partial:
    """Make a function a pytree node. What a `Partial` has bound stays traced."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}.")
    if isinstance(function, Partial):
        return function
    owner = function.__self__ if inspect.ismethod(function) else function
    leaves = jax.tree.leaves(owner)
    if leaves and all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves):
        method = function.__func__ if inspect.ismethod(function) else type(function).__call__
        return Partial(method, owner)
    try:
        hash(function)
    except TypeError:
        function = Constant(function)
    return Partial(function)


def host_part(function: Callable[..., Any]) -> HostFunction | None:
    """The `HostFunction` behind a partial, if there is one."""
    inner = getattr(function, "func", None)
    return inner if isinstance(inner, HostFunction) else None
