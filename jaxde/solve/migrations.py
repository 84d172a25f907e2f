"""Reading what earlier releases stored. The other modules know only today's forms.

Every release has written states in format 1. A file may lack its origin and its checksum, and then
it is checked only by its shapes and its values.
"""

from typing import Any

import numpy as np

from jaxde._problem.space import Space
from jaxde.algorithms import SHADE, Optimizer
from jaxde.operators.integer_repair import Slopes
from jaxde.plans import Auto
from jaxde.plans.stages import stage_number
from jaxde.solve.evaluated import Evaluated, joined
from jaxde.solve.trials import TrialQueue


def optimizer_for(algorithm: Optimizer, rows: int, planned_evals: int | None) -> Optimizer:
    """The optimizer that goes on from a state with these properties."""
    # In commit 599f824 the default was this SHADE, whose state remembers no plan.
    if isinstance(algorithm, Auto) and planned_evals is None:
        return SHADE(pop_size=rows, memory_size=6)
    return algorithm.for_state(rows, planned_evals)


def with_stages(arrays: dict[str, Any]) -> dict[str, Any]:
    """A state's arrays. Up to commit b02db3b, the default's rounds had no stages and no notes."""
    mark = "memory.states.0.memory.survey.yields"
    # The default may be a part of a chain or of a restart.
    for prefix in (name.removesuffix(mark) for name in arrays if name.endswith(mark)):
        if f"{prefix}memory.stage" not in arrays:
            own = {
                name.removeprefix(prefix): a
                for name, a in arrays.items()
                if name.startswith(prefix)
            }
            arrays = arrays | {f"{prefix}memory.{name}": a for name, a in _stage_of(own).items()}
    return arrays


def _stage_of(old: dict[str, Any]) -> dict[str, Any]:
    """The stage that a run was in, and the notes of one that is to spend its whole budget."""
    active, strategy = old["memory.active"], "memory.states.0"
    is_waiting, has_de = old[f"{strategy}.nit"] == 0, "memory.states.2.nit" in old
    is_spent = old[f"{strategy}.nfev"] >= old[f"{strategy}.max_evals"]
    stages = {
        "first population": (active == 0) & is_waiting & is_spent,
        "strategy": active == 0,
        "small de": active == 2,
        "large de": active == 3,
        "early hop": is_waiting,
        "early local": old[f"{strategy}.memory.survey.yields"] & (not has_de),
        "hop": old["memory.states.1.memory.rival"] < np.inf,
    }
    stage = np.select([*stages.values()], [*map(stage_number, stages)], stage_number("local"))
    no, zeros = np.zeros(active.shape, bool), np.zeros((*active.shape, 2), np.int32)
    notes = {"has_x0": no, "may_stop": no, "cheap_until": np.zeros_like(active)}
    notes |= {f"votes.{name}": zeros for name in ("made", "hit", "found")}
    notes |= {"votes.first_value": old["best.value"]}
    notes |= {"votes.first_spread": old[f"{strategy}.convergence.first_spread"]}
    notes |= {f"votes.{name}": old[name] for name in ("best.x", "best.value")}
    return {"stage": stage.astype(np.int32)} | {f"notes.{name}": a for name, a in notes.items()}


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
