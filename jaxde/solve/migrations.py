"""Reading what earlier releases stored. The other modules know only today's forms.

Every release has written states in format 1, so their arrays need no conversion. A file may lack
its origin and its checksum, and then it is checked only by its shapes and its values.
"""

from typing import Any

import numpy as np

from jaxde._problem.space import Space
from jaxde.algorithms import SHADE, Auto, Optimizer
from jaxde.operators.integer_repair import Slopes
from jaxde.solve.evaluated import Evaluated, joined
from jaxde.solve.trials import TrialQueue


def optimizer_for(algorithm: Optimizer, rows: int, planned_evals: int | None) -> Optimizer:
    """The optimizer that goes on from a state with these properties."""
    # In commit 599f824 the default was this SHADE, whose state remembers no plan.
    if isinstance(algorithm, Auto) and planned_evals is None:
        return SHADE(pop_size=rows, memory_size=6)
    return algorithm.for_state(rows, planned_evals)


def journal_fields(fields: list[Any]) -> list[Any]:
    """A journal's line in full. Commit 0d04f63 wrote neither its run's position nor a checksum."""
    return [*fields, None, None] if len(fields) == 5 else fields


def with_slopes(arrays: dict[str, Any], space: Space) -> dict[str, Any]:
    """A state's arrays. Up to commit b02db3b, the search for integers learned no slopes."""
    added: dict[str, Any] = {}
    for part in (name.removesuffix("memory.tries") for name in arrays if name.endswith(".tries")):
        if slopes := Slopes.unknown(space, arrays.get(f"{part}members.constraints")):
            added |= {f"{part}memory.slopes.{name}": a for name, a in slopes._asdict().items()}
    return added | arrays


def recall(queue: TrialQueue, entries: list[Evaluated]) -> None:
    """Of a journal's points that name no run, move those to a run that it asks for."""
    while entries and not queue.done:
        points, found = queue.missing(), {}
        for index, entry in enumerate(entries):
            same = np.flatnonzero(queue.host.are_same(points, entry.points[0])).tolist()
            if free := [row for row in same if row not in found]:
                found[free[0]] = index
        if (evaluated := joined([entries[found[row]] for row in sorted(found)])) is None:
            return
        entries[:] = [each for index, each in enumerate(entries) if index not in found.values()]
        queue.take(evaluated, sorted(found))
