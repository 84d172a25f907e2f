"""How the files here were made. Run it with commit 0d04f63 on the path, and with x64 off."""

import contextlib
import sys
from pathlib import Path

import numpy as np

import jaxde

BOX, BUDGET = [(-5, 5)] * 3, 600
SPACE = {"rate": jaxde.Real(0, 3), "count": jaxde.Integer(-9, 9), "kind": jaxde.Choice(["a", "b"])}


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def tuned(x):
    return (x["rate"] - 1) ** 2 + abs(x["count"] - 2) + (x["kind"] != "b")


CASES = {
    "default": (jaxde.Problem(bowl, BOX), jaxde.Auto()),
    "default_constrained": (
        jaxde.Problem(bowl, BOX, constraints=lambda x: x[0] - 0.5),
        jaxde.Auto(),
    ),
    "default_mixed": (jaxde.Problem(jaxde.host_objective(tuned), SPACE), jaxde.Auto()),
    "cmaes": (jaxde.Problem(bowl, BOX), jaxde.CMAES()),
    "restart": (jaxde.Problem(bowl, BOX), jaxde.Restart(jaxde.DE(8))),
    "chain": (jaxde.Problem(bowl, BOX), jaxde.Chain([(jaxde.DE(8), 0.5), (jaxde.CMAES(), 0.5)])),
}
# The options of host runs that crash, and the call that raises.
CRASHES = {
    "crashed": ({"algorithm": jaxde.DE(10)}, 57),
    "crashed_at_once": ({"algorithm": jaxde.DE(10)}, 6),
    "crashed_runs": ({"algorithm": jaxde.DE(10), "runs": 2}, 75),
    "crashed_default": ({}, 250),
}


def failing_at(last):
    calls = []

    def objective(x):
        calls.append(x)
        if len(calls) == last:
            raise OSError
        return float(np.sum((x - 1) ** 2))

    return jaxde.host_objective(objective)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, (problem, algorithm) in CASES.items():
        jaxde.minimize(
            problem,
            algorithm=algorithm,
            max_evals=BUDGET,
            history=4,
            callback=lambda result: result.nit >= 3,
            checkpoint=folder / f"{name}.npz",
        )
    for name, (options, last) in CRASHES.items():
        with contextlib.suppress(OSError):
            path = folder / f"{name}.npz"
            jaxde.minimize(failing_at(last), BOX, max_evals=400, checkpoint=path, **options)
