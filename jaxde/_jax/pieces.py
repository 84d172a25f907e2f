"""Cutting a traced program at its calls of another program, so that each is compiled on its own.

What lies between two calls is one compiled piece. The loops and branches that hold a call run in
Python. Starting a piece takes time for each array, so small ones pass between pieces joined.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxde._core import packing
from jaxde._jax.calls import CALL, InseparableError, holds_call
from jaxde._jax.steps import (
    BEGINNING,
    DUE,
    Branch,
    Call,
    Held,
    Loop,
    LoopAhead,
    Piece,
    Serve,
    Slot,
    Step,
)

Atom = Any  # A variable of a trace, or a literal.

# With so few entries in its carry, a pass costs less than waiting for the signal does.
_LIGHT_CARRY, _LEAST_AHEAD_IF_LIGHT = 2**13, 4


class _Home(NamedTuple):
    """Where a value lies: in a slot, and as which of its arrays."""

    slot: Slot
    number: int = 0


class Pieces:
    """A traced program with calls by `call_out`, whose pieces `jit` compiles at their first use.

    Raises:
        InseparableError: If a call lies where Python cannot take over, as in a `scan`.
    """

    def __init__(self, closed: ClosedJaxpr, jit: Callable[..., Any]) -> None:
        self._pieces: list[tuple[Any, list[jax.ShapeDtypeStruct]]] = []
        inputs = [
            _Home(Slot(jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type)))
            for each in closed.in_avals
        ]
        outputs = _own_homes(closed.jaxpr.outvars)
        self._inputs, self._outputs = _slots(inputs), _slots(outputs)

        def compiled(step: Step) -> Step:
            if not isinstance(step, Piece) or step.compute is None:
                return step
            self._pieces.append((piece := jit(step.compute), [slot.type for slot in step.reads]))
            return dataclasses.replace(step, compute=piece)

        steps = _Block(compiled).of(closed, inputs).ending(closed.jaxpr.outvars, outputs)
        self._steps = list(map(compiled, steps))

    def __call__(self, serve: Serve, inputs: Sequence[Any]) -> list[Any]:
        held = dict(zip(self._inputs, inputs, strict=True))
        for step in self._steps:
            step(held, serve)
        return [held[slot] for slot in self._outputs]

    def lower(self) -> list[jax.stages.Lowered]:
        """The pieces, to compile them ahead of their use."""
        return [piece.lower(*types) for piece, types in self._pieces]


class _Block:
    """Turns operations into steps: those of a program, of a loop's body, or of a branch."""

    def __init__(self, compiled: Callable[[Step], Step]) -> None:
        self._compiled = compiled
        self._steps: list[Step] = []
        self._homes: dict[Atom, _Home] = {}
        self._constants: dict[Atom, Any] = {}
        self._ahead: list[JaxprEqn] = []
        self._results: Sequence[Atom] = ()
        # In a loop that runs ahead, whether this pass is due. If not, its calls ask for no rows.
        self._is_due: Atom = None
        # An operation waits until its result is needed, so that few values pass between pieces.
        self._waiting: list[JaxprEqn] = []

    def of(self, closed: ClosedJaxpr, inputs: Sequence[_Home]) -> "_Block":
        """Take the operations of a trace, whose inputs are in these homes."""
        self._constants.update(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        self._homes.update(zip(closed.jaxpr.invars, inputs, strict=True))
        self._ahead += closed.jaxpr.eqns
        return self

    def ending(self, results: Sequence[Atom], homes: Sequence[_Home]) -> list[Step]:
        """The steps that compute these results, and put them in these homes."""
        cuts = {CALL.name: self._call, "while": self._loop, "cond": self._branch}
        self._results = results
        while self._ahead:
            if not holds_call(eqn := self._ahead.pop(0)):
                self._waiting.append(eqn)
            elif eqn.primitive.name in cuts and not eqn.params.get("branches_platforms"):
                cuts[eqn.primitive.name](eqn)
            else:
                raise InseparableError
        self._results = ()
        self._store(results, homes)
        return self._steps

    def _call(self, eqn: JaxprEqn) -> None:
        task, each, room = (eqn.params[name] for name in ("task", "each", "room"))
        rows = eqn.invars[1].aval.shape[0]  # type: ignore[attr-defined]
        padded = room << ((rows - 1) // room).bit_length() if room else rows

        def pad(count: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
            return [count, *(_padded(array, padded) for array in arrays)]

        asked = eqn.invars if padded == rows else self._applied(pad, eqn.invars, self._waiting)
        if self._is_due is not None:
            gate = asked[0], self._is_due
            asked = [*self._applied(jnp.multiply, gate, self._waiting), *asked[1:]]
        self._store(asked, sent := _own_homes(asked))
        types = [jax.ShapeDtypeStruct((padded, *shape), dtype) for shape, dtype in each]
        cut = jax.make_jaxpr(lambda *arrays: [array[:rows] for array in arrays])(*types).jaxpr
        self._homes.update(zip(cut.invars, answered := _own_homes(cut.invars), strict=True))
        if padded == rows:
            self._homes.update(zip(eqn.outvars, answered, strict=True))
        else:
            renamed: dict[Atom, Atom] = dict(zip(cut.outvars, eqn.outvars, strict=True))
            self._waiting += [e.replace(outvars=[renamed[v] for v in e.outvars]) for e in cut.eqns]
        self._steps.append(Call(task, _slots(sent), _slots(answered)))

    def _loop(self, eqn: JaxprEqn) -> None:
        cond, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        for_cond = eqn.params["cond_nconsts"]
        fixed = for_cond + eqn.params["body_nconsts"]
        if any(map(holds_call, cond.jaxpr.eqns)):
            raise InseparableError
        # If Python has nothing else to decide, it need not wait for the signal after each pass.
        calls = filter(holds_call, body.jaxpr.eqns)
        runs_ahead = not body.effects and all(each.primitive is CALL for each in calls)

        def signal(given: list[jax.Array], carry: list[jax.Array]) -> jax.Array:
            return jaxpr_as_fun(cond)(*given, *carry)[0].any().astype(np.int32)

        def first_signal(given: list[jax.Array], carry: list[jax.Array]) -> jax.Array:
            return signal(given, carry) * (BEGINNING if runs_ahead else DUE)

        def after_a_pass(given: Any, before: Any, after: Any, was: jax.Array) -> list[jax.Array]:
            # Under `vmap` the condition has a value for each lane, and a lane that has ended stays.
            if runs_ahead or cond.out_avals[0].shape:
                is_due = was == DUE
                if cond.out_avals[0].shape:
                    is_due &= jaxpr_as_fun(cond)(*given, *before)[0]
                after = [_where(is_due, *pair) for pair in zip(after, before, strict=True)]
            return [signal(given, after), *after]

        given, carry = eqn.invars[:for_cond], eqn.invars[fixed:]
        carry = [*self._applied(first_signal, (given, carry), self._waiting), *carry]
        constant, changing = _shared_homes(eqn.invars[:fixed]), _shared_homes(carry)
        self._store([*eqn.invars[:fixed], *carry], [*constant, *changing])
        self._homes.update(zip(eqn.outvars, changing[1:], strict=True))

        inner = _Block(self._compiled).of(body, [*constant[for_cond:], *changing[1:]])
        given, before = cond.jaxpr.invars[:for_cond], body.jaxpr.invars[fixed - for_cond :]
        inner._homes.update([*zip(given, constant, strict=False), (carry[0], changing[0])])
        inner._is_due = carry[0] if runs_ahead else None
        atoms = given, before, body.jaxpr.outvars, carry[0]
        steps = inner.ending(inner._applied(after_a_pass, atoms, inner._ahead), changing)
        if not runs_ahead:
            self._steps.append(Loop(changing[0].slot, list(map(self._compiled, steps))))
            return
        first, *between, last = steps
        joined = cast(Piece, last).then(cast(Piece, first))
        steps = [*map(self._compiled, between), self._compiled(joined)]
        blank = [slot for slot in joined.reads if slot not in _slots([*constant, *changing])]
        is_light = sum(_type(atom).size for atom in carry) < _LIGHT_CARRY
        least = _LEAST_AHEAD_IF_LIGHT if is_light else 1
        self._steps.append(LoopAhead(changing[0].slot, steps, blank, least))

    def _branch(self, eqn: JaxprEqn) -> None:
        self._store(eqn.invars, given := _shared_homes(eqn.invars))
        self._homes.update(zip(eqn.outvars, results := _shared_homes(eqn.outvars), strict=True))
        blocks = (
            _Block(self._compiled).of(branch, given[1:]).ending(branch.jaxpr.outvars, results)
            for branch in eqn.params["branches"]
        )
        branches = [list(map(self._compiled, steps)) for steps in blocks]
        self._steps.append(Branch(given[0].slot, branches))

    def _applied(self, function: Callable[..., Any], atoms: Any, eqns: list[JaxprEqn]) -> Any:
        """Add to `eqns` the operations of a function of some atoms, and return its results."""
        types = jax.tree.map(_type, tuple(atoms))
        closed = jax.make_jaxpr(function)(*types)
        self._constants.update(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        given = dict(zip(closed.jaxpr.invars, jax.tree.leaves(atoms), strict=True))

        def ours(atoms: Sequence[Any]) -> list[Atom]:
            return [atom if isinstance(atom, Literal) else given.get(atom, atom) for atom in atoms]

        eqns += [eqn.replace(invars=ours(eqn.invars)) for eqn in closed.jaxpr.eqns]
        return ours(closed.jaxpr.outvars)

    def _store(self, atoms: Sequence[Atom], homes: Sequence[_Home]) -> None:
        """Add a piece that puts values in these homes, and keeps what else is read later."""
        now, self._waiting = _needed(self._waiting, atoms)
        later = {*_variables(self._results), *_read_by(self._waiting + self._ahead)}
        kept = [variable for eqn in now for variable in eqn.outvars if variable in later]
        kept_homes = _shared_homes(kept)
        contents: dict[Slot, list[Atom]] = {}
        for atom, home in zip([*atoms, *kept], [*homes, *kept_homes], strict=True):
            contents.setdefault(home.slot, []).append(atom)
        self._steps.append(self._piece(now, contents))
        self._homes.update(zip(kept, kept_homes, strict=True))

    def _piece(self, eqns: list[JaxprEqn], contents: dict[Slot, list[Atom]]) -> Piece:
        # An array that is in a slot already, or is computed for another, is not returned again.
        copied: dict[Slot, Slot] = {}
        repeated: dict[Slot, Slot] = {}
        computed: dict[Any, Slot] = {}
        for slot, atoms in contents.items():
            if (source := self._slot_with(atoms, slot)) is not None:
                copied[slot] = source
            elif (first := computed.setdefault((slot.layout, *map(id, atoms)), slot)) is not slot:
                repeated[slot] = first
        writes = list(computed.values())
        results = [atom for slot in writes for atom in contents[slot]]
        made = {variable for eqn in eqns for variable in eqn.outvars}
        free = [v for v in dict.fromkeys([*_read_by(eqns), *_variables(results)]) if v not in made]
        sources = [self._homes.get(v) or self._constants[v] for v in free]
        reads = list(dict.fromkeys(each.slot for each in sources if isinstance(each, _Home)))
        jaxpr = _blank().replace(invars=free, eqns=eqns, outvars=results)

        def search(*arrays: jax.Array) -> list[jax.Array]:
            held = dict(zip(reads, arrays, strict=True))
            values = iter(jax.core.eval_jaxpr(jaxpr, [], *(_taken(held, s) for s in sources)))
            return [_filled(slot, [next(values) for _ in contents[slot]]) for slot in writes]

        return Piece(search if writes or eqns else None, reads, writes, copied, repeated)

    def _slot_with(self, atoms: list[Atom], like: Slot) -> Slot | None:
        """The slot that holds just these values, in the layout of another, if one does."""
        homes = [None if isinstance(atom, Literal) else self._homes.get(atom) for atom in atoms]
        if homes[0] is None or (slot := homes[0].slot).layout is not like.layout:
            return None
        return slot if homes == [_Home(slot, number) for number in range(len(homes))] else None


def _needed(eqns: list[JaxprEqn], atoms: Sequence[Atom]) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The operations that these values need or that have an effect, and the others."""
    wanted, needed, others = set(_variables(atoms)), [], []
    for eqn in reversed(eqns):
        if eqn.effects or not wanted.isdisjoint(eqn.outvars):
            wanted.update(_variables(eqn.invars))
            needed.append(eqn)
        else:
            others.append(eqn)
    return needed[::-1], others[::-1]


def _variables(atoms: Iterable[Atom]) -> Iterable[Atom]:
    return (atom for atom in atoms if not isinstance(atom, Literal))


def _read_by(eqns: Iterable[JaxprEqn]) -> Iterable[Atom]:
    return _variables(atom for eqn in eqns for atom in eqn.invars)


def _type(atom: Atom) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def _own_homes(atoms: Sequence[Atom]) -> list[_Home]:
    return [_Home(Slot(_type(atom))) for atom in atoms]


def _shared_homes(atoms: Sequence[Atom]) -> list[_Home]:
    """The small values share a slot. If the first is a whole number, it is its first entry."""
    homes = _own_homes(atoms)
    small = [number for number, home in enumerate(homes) if packing.is_small(home.slot.type)]
    if small:
        layout = packing.layout_of([homes[number].slot.type for number in small])
        slot = Slot(layout.words, layout)
        for place, number in enumerate(small):
            homes[number] = _Home(slot, place)
    return homes


def _slots(homes: Sequence[_Home]) -> list[Slot]:
    return [home.slot for home in homes]


def _taken(held: Held, source: Any) -> Any:
    if not isinstance(source, _Home):
        return source
    array, layout = held[source.slot], source.slot.layout
    return array if layout is None else layout.leaf(array, source.number)


def _filled(slot: Slot, values: list[Any]) -> jax.Array:
    if slot.layout is not None:
        return slot.layout.joined(values)
    # A weak type would make the pieces that read the slot compile again.
    is_weak = jax.typeof(values[0]).weak_type
    return jax.lax.convert_element_type(values[0], slot.type.dtype) if is_weak else values[0]


def _padded(array: jax.Array, rows: int) -> jax.Array:
    blank = jnp.zeros((rows, *array.shape[1:]), array.dtype)
    return jax.lax.dynamic_update_slice_in_dim(blank, array, 0, 0)


def _where(lanes: jax.Array, chosen: jax.Array, otherwise: jax.Array) -> jax.Array:
    flags = jax.lax.broadcast_in_dim(lanes, chosen.shape, range(lanes.ndim))
    return jax.lax.select(flags, chosen, otherwise)


@functools.cache
def _blank() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr
