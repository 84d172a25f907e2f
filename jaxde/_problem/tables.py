"""pandas objects that can meet JAX's arrays. pandas is never imported here.

Such an object stays what it is, with its labels and methods, until it is combined with one of
JAX's arrays or passed to one of JAX's functions. There it counts as its values, in their order.
"""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def is_table(thing: Any) -> bool:
    """Whether this is a Series, a DataFrame or an Index."""
    pandas = sys.modules.get("pandas")
    kinds = tuple(getattr(pandas, name, ()) for name in ("Series", "DataFrame", "Index"))
    return issubclass(type(thing), kinds)


def for_jax(table: Any) -> Any:
    """A shallow copy that JAX accepts. One of somebody's own subclass is returned as it is."""
    pandas = sys.modules["pandas"]
    if type(table) in (pandas.Series, pandas.DataFrame):
        copy = table.copy(deep=False)
        copy.index = for_jax(table.index)
    elif type(table) in (pandas.Index, pandas.RangeIndex) and table.dtype.kind in "biuf":
        copy = table.copy()
    else:
        return table
    base: Any = type(table)
    copy.__class__ = _subclass(base)
    return copy


def for_indexing(table: Any) -> Any:
    """Like `for_jax`, but whole numbers come as an array, since JAX takes only that as an index."""
    table = for_jax(table)
    if table.ndim == 2:
        return _Columns(table)
    if table.dtype.kind not in "biu":
        return table
    column = _numbers(table).view(_Column)
    column.table = table
    return column


class _Column(np.ndarray):
    """An array that leaves to its Series all that it lacks, or would do in another way."""

    table: Any

    def __getattribute__(self, name: str) -> Any:
        if name in ("std", "var") or not hasattr(np.ndarray, name):
            table = object.__getattribute__(self, "__dict__").get("table")
            if table is not None and not name.startswith("_"):
                return getattr(table, name)
        return object.__getattribute__(self, name)

    def __getitem__(self, key: Any) -> Any:
        table = self.__dict__.get("table")
        return np.asarray(self)[key] if table is None else table[key]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        given = [
            vars(each).get("table", np.asarray(each)) if isinstance(each, _Column) else each
            for each in inputs
        ]
        return _indexable(getattr(ufunc, method)(*given, **options))


class _Columns:
    """A DataFrame whose columns can be indices."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __getattr__(self, name: str) -> Any:
        return _indexable(getattr(self._frame, name))

    def __getitem__(self, key: Any) -> Any:
        part = self._frame[key]
        # Several columns are on their way to a product, which only a real DataFrame can enter.
        return part if isinstance(key, list) else _indexable(part)

    def __len__(self) -> int:
        return len(self._frame)


def _indexable(result: Any) -> Any:
    return for_indexing(result) if is_table(result) else result


class _Accessor:
    """Stands for `.dt` or `.cat`, whose attributes would be plain Series."""

    def __init__(self, name: str, series: Any) -> None:
        self._accessor = getattr(sys.modules["pandas"].Series, name)(series)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._accessor, name)
        if callable(found):
            return lambda *args, **options: _adapted(found(*args, **options))
        return _adapted(found)


def _adapted(result: Any) -> Any:
    return for_jax(result) if is_table(result) else result


@functools.cache
def _subclass(base: type) -> type:
    pandas = sys.modules["pandas"]
    methods: dict[str, Any] = {"__jax_array__": lambda self: jnp.asarray(_numbers(self))}
    for name in (*_ARITHMETIC, *_COMPARISONS):
        methods[f"__{name}__"] = _binary(base, f"__{name}__")
    if not issubclass(base, pandas.Index):
        # By these, pandas makes what is computed from an object an object of the same family.
        methods["_constructor"] = property(type)
        methods["_constructor_sliced"] = property(lambda _: _subclass(pandas.Series))
        methods["_constructor_expanddim"] = property(lambda _: _subclass(pandas.DataFrame))
    if base is pandas.Series:
        methods |= {name: property(functools.partial(_Accessor, name)) for name in ("dt", "cat")}
    kind = type(base.__name__, (base,), methods)
    # Most of jax.numpy is jitted, and jit takes only arrays and pytrees.
    jax.tree_util.register_pytree_node(
        kind, lambda table: ((_numbers(table),), None), lambda _, leaves: leaves[0]
    )
    return kind


def _binary(base: type, name: str) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return getattr(operator, name)(self.__jax_array__(), other)
        return _adapted(getattr(base, name)(self, other))

    return method


def _numbers(table: Any) -> np.ndarray:
    """The values as an array. One that is missing becomes NaN."""
    columns = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    dtypes = []
    for name, dtype in columns:
        if dtype.kind not in "biufc":
            which = "A pandas column" if name is None else f"The pandas column {name!r}"
            advice = "Select the columns that hold numbers, or convert this one."
            if dtype.kind in "mM":
                advice = "Convert it first, as with (t - t.min()) / pandas.Timedelta(seconds=1)."
            raise TypeError(f"{which} holds {dtype}, but JAX computes only with numbers. {advice}")
        dtypes.append(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
    common = np.result_type(*dtypes)
    if np.asarray(table.isna()).any():
        return table.to_numpy(np.result_type(common, np.nan), na_value=np.nan).view()
    return table.to_numpy(common).view()
