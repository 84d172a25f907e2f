"""The study behind an audit: every problem with its optimum in many places."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxde import benchmarks
from jaxde._audit import _fronts
from jaxde._core import checks as check
from jaxde.study import MAX_CELLS, Study, StudyError

SPREADS = (0.0, 0.25, 0.5, 0.75, 1.0)
PLACEMENTS = 10


def moved(
    study: Study, spreads: float | Sequence[float], placements: int
) -> tuple[Study, pd.DataFrame]:
    """Return that study, and the problem, spread and placement behind each of its labels."""
    given = np.ravel(spreads).astype(str).astype(float)  # As text, a float32 0.4 stays 0.4.
    spreads = sorted({0.0, *(check.number("A spread", each, 0, 1) for each in given)})
    placements = check.count("placements", placements, 2)
    originals = study.labelled_problems()
    algorithms = study.labelled_algorithms(next(iter(originals.values())).dim)
    if len(spreads) < 2:
        raise ValueError("An audit needs a spread above 0, or the optimum never leaves the centre.")
    if len(algorithms) < 2:
        raise ValueError("An audit compares algorithms with a baseline, so it needs at least two.")
    if (cells := len(originals) * len(spreads) * placements * len(algorithms)) > MAX_CELLS:
        raise StudyError(f"The audit has {cells:,} cells, and may have at most {MAX_CELLS:,}.")
    problems, places = {}, []
    for (name, dim), original in originals.items():
        is_front = original.n_objectives != 1
        if not is_front and (original.optimum is None or original.optimum_x is None):
            raise ValueError(
                f"The optimum of {name} is not known, so it cannot be moved. Leave the "
                "problem out, or give a jaxde.Problem with optimum= and optimum_x=."
            )
        # A name would be part of the compiled program, and would give all places one stream.
        nameless = original.replace(name="")
        move = _fronts.mover(name, original) if is_front else benchmarks.shifted
        for placement in range(placements):
            for spread in spreads:
                label = f"{name} (D={dim}, spread={spread:.12g}, placement={placement})"
                with jax.enable_x64(study.dtype == "float64"):
                    key = jax.random.fold_in(jax.random.key(study.seed), placement)
                    problems[label] = move(nameless, key, spread=spread)
                places.append((label, name, spread, placement))
    runs = math.ceil(study.runs / placements)
    table = pd.DataFrame(places, columns=["label", "problem", "spread", "placement"])
    changes: dict[str, Any] = {
        "problems": problems,
        "dims": None,
        "runs": runs,
        "history": 0,
        "record": None,
    }
    variant = dataclasses.replace(study, **changes)
    return variant, table.set_index("label")
