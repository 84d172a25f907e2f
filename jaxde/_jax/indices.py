"""Finding an index out of range, which JAX would clamp or drop without a word.

The traced program is walked once. Arithmetic on constants is repeated in NumPy, so nothing is
compiled. An index that depends on the variables, or on a tracer, cannot be checked.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxde._jax.known_values import ELEMENTWISE, REARRANGING, Known, along, result_of

_Modes = jax.lax.GatherScatterMode
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_KEEP_PLACES = {*ELEMENTWISE, "integer_pow", "pow", "square", "sqrt", "exp", "log", "sin", "cos"}
_MOST_OVERRUNS = 8


class Overrun(NamedTuple):
    """An index out of range. It is `partial` if it is one of several, which may be in range."""

    position: int
    length: int
    effect: Literal["clamp", "fill", "drop"]
    partial: bool


_Overruns = dict[Overrun, np.ndarray | None]
"""For each overrun that a value depends on, which of its entries do; None if that is not known."""


class _Fact(NamedTuple):
    """What is known about one value of the program.

    Attributes:
        known: The value itself, if it follows from constants.
        from_x: Whether it depends on the variables.
        overruns: The indices out of range that it depends on.
        counts: Whether it depends on the pass of a loop.
    """

    known: Known | None = None
    from_x: bool = False
    overruns: _Overruns = {}  # noqa: RUF012
    counts: bool = False


def overruns_in(program: ClosedJaxpr, data: Sequence[Any]) -> list[Overrun]:
    """The indices out of range that a result depends on. `data` are the first inputs' values."""
    inputs = [_Fact(Known.of(each)) for each in data]
    inputs += [_Fact(from_x=True)] * (len(program.in_avals) - len(data))
    return [overrun for fact in _walk(program, inputs) for overrun in fact.overruns]


def _walk(program: ClosedJaxpr | Jaxpr, inputs: Sequence[_Fact]) -> list[_Fact]:
    # From JAX 0.12 on, the two classes are one.
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    facts = dict(zip(jaxpr.invars, inputs, strict=True))
    facts |= zip(jaxpr.constvars, (_Fact(Known.of(each)) for each in consts), strict=False)

    def read(atom: Any) -> _Fact:
        is_literal = isinstance(atom, core.Literal)
        return _Fact(Known.of(atom.val)) if is_literal else facts.get(atom, _Fact())

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars])
        facts |= zip(equation.outvars, outputs, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: list[_Fact]) -> list[_Fact]:
    name, params = equation.primitive.name, equation.params
    if name == "scan" and (counts_of_inputs := _scan_inputs(params)):
        return _Scan(equation, inputs, *counts_of_inputs).outputs()
    if name in _CALLS:
        return _walk(params.get("jaxpr") or params["call_jaxpr"], inputs)
    if name == "cond":
        return _cond(params["branches"], inputs[0], inputs[1:])
    from_x, counts = any(fact.from_x for fact in inputs), any(fact.counts for fact in inputs)
    overruns = _passed_on(equation, inputs) if any(fact.overruns for fact in inputs) else {}
    if name == "while":
        first, carried = params["cond_nconsts"], len(equation.outvars)
        unknown = [_Fact(from_x=from_x, counts=True)] * carried
        results = _walk(params["body_jaxpr"], [*inputs[first : len(inputs) - carried], *unknown])
        return [_Fact(None, from_x, _somewhere(overruns, each.overruns)) for each in results]
    if name in ("dynamic_slice", "gather") or (name.startswith("scatter") and from_x):
        overruns = overruns | _new_overruns(equation, inputs)
    known = result_of(equation, [fact.known for fact in inputs])
    return [_Fact(known, from_x, overruns, counts)] * len(equation.outvars)


def _somewhere(*several: _Overruns) -> _Overruns:
    return dict.fromkeys([overrun for each in several for overrun in each][:_MOST_OVERRUNS])


def _passed_on(equation: JaxprEqn, inputs: list[_Fact]) -> _Overruns:
    """The overruns of an operation's inputs that reach its result."""
    name, passed = equation.primitive.name, {}
    for overrun in _somewhere(*(fact.overruns for fact in inputs)):
        places: list[Any] = [fact.overruns.get(overrun, np.False_) for fact in inputs]
        if name == "select_n":
            place = _selected(overrun, inputs[0], places)
        elif any(each is None for each in places):
            place = None
        elif name in REARRANGING:
            arrays = map(np.broadcast_to, places, map(_shape, equation.invars))
            place = REARRANGING[name](*arrays, **equation.params)
        elif name in _KEEP_PLACES:
            place = _any(places)
            if name == "mul" and overrun.effect != "fill":  # A mask of zeros and ones
                for fact, own in zip(inputs, places, strict=True):
                    if fact.known is not None and not np.any(own):
                        place = place & (fact.known.value != 0)
        else:
            place = None
        if place is None or np.any(place):
            passed[overrun] = place
    return passed


def _selected(overrun: Overrun, choice: _Fact, places: list[Any]) -> Any:
    """A read may be discarded on purpose, as in `where(i + 1 < n, x[i + 1], 0)`."""
    if overrun in choice.overruns:
        # What was filled in with NaN is being picked out, as by `nansum`.
        return np.False_ if overrun.effect == "fill" else None
    is_placed = all(each is not None for each in places)
    if choice.known is not None and (is_placed or not overrun.partial):
        cases = [np.True_ if each is None else each for each in places[1:]]
        return ELEMENTWISE["select_n"](choice.known.value, *cases)
    if overrun.partial and not choice.from_x:
        return np.False_
    return _any(places) if is_placed else None


def _any(places: list[Any]) -> Any:
    return np.any(np.broadcast_arrays(*places), axis=0)


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _new_overruns(equation: JaxprEqn, inputs: list[_Fact]) -> _Overruns:
    """The constant indices of a read or a write that are out of range, as the user wrote them."""
    name, params, shape = equation.primitive.name, equation.params, _shape(equation.invars[0])
    effect, counts = _effect(equation), any(fact.counts for fact in inputs[1:])
    numbers, table = params.get("dimension_numbers"), inputs[1].known if inputs[1:] else None
    if effect is None or (numbers is not None and table is None):
        return {}
    if numbers is None or table is None:
        starts = enumerate(fact.known for fact in inputs[1:])
        by_axis = {axis: start.value for axis, start in starts if start is not None}
    else:
        axes = numbers.scatter_dims_to_operand_dims if effect == "drop" else numbers.start_index_map
        by_axis = {axis: table.value[..., column] for column, axis in enumerate(axes)}
    found: _Overruns = {}
    for axis, start in by_axis.items():
        if effect != "drop" and params["slice_sizes"][axis] != 1:
            continue
        # A negative number is how `segment_sum` is told to leave an entry out.
        is_below = (start < 0) & (effect != "drop" or start.size == 1)
        length, place = shape[axis], None
        if np.any(outside := is_below | (start >= length)):
            position = int(start.max()) if start.max() >= length else int(start.min()) - length
            if name == "dynamic_slice":
                place = outside
            elif name == "gather":
                result = _shape(equation.outvars[0])
                rows = [
                    i
                    for i in range(len(result))
                    if i not in params["dimension_numbers"].offset_dims
                ]
                place = along(outside, result, rows)
            found[Overrun(position, length, effect, start.size > 1 or counts)] = place
    return found


def _effect(equation: JaxprEqn) -> Literal["clamp", "fill", "drop"] | None:
    """What JAX does with an index out of range; None if the trace shows that this was asked for."""
    name, params = equation.primitive.name, equation.params
    mode = params.get("mode")
    if name.startswith("scatter"):
        return None if mode == _Modes.CLIP else "drop"
    if mode == _Modes.FILL_OR_DROP:
        fill, dtype = params["fill_value"], equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        is_default = fill != fill or (dtype.kind == "i" and fill == np.iinfo(dtype).min)
        return "fill" if is_default else None
    # vmap turns x[i] into a clipping gather too, but one that collapses no axis.
    asked = mode == _Modes.CLIP and params["dimension_numbers"].collapsed_slice_dims
    return None if asked else "clamp"


def _cond(branches: Sequence[Any], choice: _Fact, inputs: list[_Fact]) -> list[_Fact]:
    walked = [_walk(branch, inputs) for branch in branches]
    if choice.known is not None and any(fact.overruns for each in walked for fact in each):
        walked = [walked[int(np.clip(choice.known.value, 0, len(walked) - 1))]]
    outputs = []
    for results in zip(*walked, strict=True):
        overruns = _somewhere(choice.overruns, *(fact.overruns for fact in results))
        if choice.known is None and not choice.from_x:  # It may guard the read.
            overruns = {overrun: None for overrun in overruns if not overrun.partial}
        outputs.append(_Fact(None, any(fact.from_x for fact in (choice, *results)), overruns))
    return outputs


def _scan_inputs(params: dict[str, Any]) -> tuple[int, int] | None:
    """How many of a loop's inputs are constant and carried; None if JAX says so in a new way."""
    if "num_carry" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    if hasattr(params.get("ft_in"), "unpack"):
        constant, carried, _ = params["ft_in"].unpack()
        return len(constant), len(carried)
    return None


@dataclasses.dataclass
class _Scan:
    """A loop, walked in its last pass and in those that get the extremes of its whole numbers."""

    equation: JaxprEqn
    inputs: list[_Fact]
    constant: int
    carried: int

    def outputs(self) -> list[_Fact]:
        from_x, params = any(fact.from_x for fact in self.inputs), self.equation.params
        walked = [_walk(params["jaxpr"], self._inputs_at(row)) for row in self._rows()]
        return [
            _Fact(None, from_x, _somewhere(*(results[index].overruns for results in walked)))
            for index in range(len(self.equation.outvars))
        ]

    def _rows(self) -> list[int]:
        params, stacked = self.equation.params, self.constant + self.carried
        if params["length"] == 0:
            return []
        rows = {0 if params["reverse"] else params["length"] - 1}
        for atom, fact in zip(self.equation.invars[stacked:], self.inputs[stacked:], strict=True):
            aval: Any = atom.aval
            if fact.known is not None and aval.dtype.kind in "iu" and aval.size:
                table = fact.known.value.reshape(params["length"], -1)
                rows |= {int(place) // table.shape[1] for place in (table.argmin(), table.argmax())}
        return sorted(rows, reverse=True)

    def _inputs_at(self, row: int) -> list[_Fact]:
        params, facts = self.equation.params, self.inputs[: self.constant]
        body = params["jaxpr"].jaxpr
        passes = params["length"] - 1 - row if params["reverse"] else row
        # The variables that the body increments, each with its result and its step.
        increments = {
            each.invars[0]: (each.outvars[0], each.invars[1].val)
            for each in body.eqns
            if each.primitive.name == "add"
            and [type(atom) is core.Literal for atom in each.invars] == [False, True]
        }
        for index, fact in enumerate(self.inputs[self.constant :], self.constant):
            result, step = increments.get(body.invars[index], (None, 0))
            is_stacked, known = index >= self.constant + self.carried, None
            if fact.known is not None and is_stacked:
                known = Known(lambda array: array[row], [fact.known])
            elif fact.known is not None and result is body.outvars[index - self.constant]:
                known = Known(lambda start, step=step: start + passes * step, [fact.known])
            facts.append(_Fact(known, fact.from_x, _somewhere(fact.overruns), counts=True))
        return facts
