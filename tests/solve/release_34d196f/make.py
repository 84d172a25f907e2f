"""How the files here were made. Run it with commit 34d196f on the path."""

import sys
from pathlib import Path

import jaxde

BUDGET = 40
SPACE = {
    "rate": jaxde.Real(1e-4, 1, log=True),
    "count": jaxde.Integer(-9, 9),
    "kind": jaxde.Choice(["a", "b", "c"]),
}


def tuned(x):
    return (x["rate"] - 0.1) ** 2 + abs(x["count"] - 2) + (x["kind"] != "b")


PROBLEM = jaxde.Problem(jaxde.host_objective(tuned), SPACE)
CASES = {
    "default": {"algorithm": jaxde.Auto()},
    "chained": {"algorithm": jaxde.Chain([(jaxde.Auto(), 0.5), (jaxde.DE(4), 0.5)]), "runs": 2},
}

if __name__ == "__main__":
    for name, options in CASES.items():
        jaxde.minimize(
            PROBLEM,
            max_evals=BUDGET,
            callback=lambda result: result.nit >= 2,
            checkpoint=Path(sys.argv[1]) / f"{name}.npz",
            **options,
        )
