"""The default against SciPy, pymoo and CMA-ES with margin, on problems with discrete variables.

    python scripts/quality/mixed.py mixint --dims 10 20 --evals-per-dim 100 --runs 2
    python scripts/quality/mixed.py mixint --dims 10 --evals-per-dim 500 --runs 1
    python scripts/quality/mixed.py categorical --dims 10 20 --evals-per-dim 100 --runs 2
    python scripts/quality/mixed.py permutation --dims 20 --evals-per-dim 100 --runs 3

Every optimizer calls the same Python function and gets the same number of calls. Each run is on
another instance. The figure is the share of runs in which jaxde ends with the lower value, where
values that agree to 8 decimals count half. The rivals have their default settings, and start afresh
if they stop early. SciPy and CMA-ES see a choice as an integer, and a permutation as random keys.
A rival is not charged for a point that it has evaluated before, just as jaxde is not. It is also
started afresh after 100 such points in a row.

It needs coco-experiment, pymoo and cmaes.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxde
from jaxde import analysis
from jaxde.study import Meter

DECIMALS, MOST_REPEATS = 8, 100


@dataclasses.dataclass
class Case:
    """A function of a flat vector, in which a choice is its number and a permutation itself."""

    name: str
    function: Callable[[np.ndarray], float]
    variables: list[jaxde.Real | jaxde.Integer | jaxde.Choice] | jaxde.Permutation

    def __call__(self, x: np.ndarray | list) -> float:
        return float(self.function(np.asarray(x, int if self.is_permutation else float)))

    @property
    def is_permutation(self) -> bool:
        return isinstance(self.variables, jaxde.Permutation)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Limits and an integrality mask, for the rivals that know nothing else."""
        if self.is_permutation:
            return np.tile([0.0, 1.0], (self.variables.size, 1)), np.zeros(
                self.variables.size, bool
            )
        limits = [
            (0, len(v.options) - 1) if isinstance(v, jaxde.Choice) else (v.lower, v.upper)
            for v in self.variables
        ]
        return np.array(limits, float), np.array(
            [type(v) is not jaxde.Real for v in self.variables]
        )

    def from_box(self, x: np.ndarray) -> np.ndarray:
        return np.argsort(x) if self.is_permutation else x


def mixint(dim: int, instance: int) -> Iterator[Case]:
    """COCO's bbob-mixint, in which four fifths of the variables are integers."""
    import cocoex

    for problem in cocoex.Suite("bbob-mixint", f"instances:{instance}", f"dimensions:{dim}"):
        limits = enumerate(zip(problem.lower_bounds, problem.upper_bounds, strict=True))
        whole = problem.number_of_integer_variables
        variables = [(jaxde.Integer if i < whole else jaxde.Real)(*pair) for i, pair in limits]
        yield Case(f"f{problem.id_function}", problem, variables)


def categorical(dim: int, instance: int) -> Iterator[Case]:
    """Problems whose options are in random order. The last three also have real variables."""
    rng, half = np.random.default_rng([dim, instance]), dim // 2
    rows = np.arange(dim)
    levels = rng.permuted(np.tile(np.linspace(-2, 2, 8), (dim, 1)), axis=1)
    best = levels[rows, rng.integers(8, size=dim)]
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    pairs, shifts = rng.random((dim, 8, 8)), rng.uniform(-2, 2, (half, 8))
    scales = 10 ** np.linspace(0, 3, dim)

    def offsets(x: np.ndarray, count: int = dim) -> np.ndarray:
        return np.r_[levels[rows[:count], x[:count].astype(int)], x[count:]] - best

    def rastrigin(z: np.ndarray) -> float:
        return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z))

    def coupled(x: np.ndarray) -> float:
        """Each option moves the optimum of one real variable."""
        moved = x[half : 2 * half] - shifts[rows[:half], x[:half].astype(int)]
        return np.sum(offsets(x, half)[:half] ** 2) + np.sum(moved**2)

    discrete = {
        "mismatches": lambda x: np.count_nonzero(offsets(x)),
        "leading matches": lambda x: dim - np.cumprod(offsets(x) == 0).sum(),
        "sphere": lambda x: np.sum(offsets(x) ** 2),
        "rotated ellipsoid": lambda x: scales @ (rotation @ offsets(x)) ** 2,
        "rotated Rastrigin": lambda x: rastrigin(rotation @ offsets(x)),
        "random ring": lambda x: pairs[rows, x.astype(int), np.roll(x, 1).astype(int)].sum(),
    }
    mixed = {
        "mixed ellipsoid": lambda x: scales @ (rotation @ offsets(x, half)) ** 2,
        "mixed Rastrigin": lambda x: rastrigin(offsets(x, half)),
        "mixed, coupled": coupled,
    }
    choice, real = jaxde.Choice(range(8)), jaxde.Real(-3, 3)
    for name, function in discrete.items():
        yield Case(name, function, [choice] * dim)
    for name, function in mixed.items():
        yield Case(name, function, [choice] * half + [real] * (dim - half))


def permutation(dim: int, instance: int) -> Iterator[Case]:
    """Random instances of three problems, in which adjacency, position and order matter."""
    rng = np.random.default_rng([dim, instance])
    places = rng.random((dim, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    flow = rng.random((dim, dim)) * (rng.random((dim, dim)) < 0.3)
    time, weight = rng.uniform(1, 100, dim), rng.uniform(1, 10, dim)
    due = rng.uniform(0.1, 0.6, dim) * time.sum()
    functions = {
        "tour": lambda p: distance[p, np.roll(p, 1)].sum(),
        "assignment": lambda p: np.sum(flow * distance[np.ix_(p, p)]),
        "tardiness": lambda p: weight[p] @ np.maximum(np.cumsum(time[p]) - due[p], 0),
    }
    for name, function in functions.items():
        yield Case(name, function, jaxde.Permutation(dim))


class Stalled(Exception):
    """An optimizer only repeats points."""


class Remembering:
    """A study's objective, which is asked about each point only once."""

    def __init__(self, case: Case, objective: Meter, max_evals: int) -> None:
        self.case, self.objective, self.max_evals, self.repeats = case, objective, max_evals, 0
        self.known: dict[bytes, float] = {}

    def __call__(self, x: np.ndarray) -> float:
        x = np.asarray(x, int if self.case.is_permutation else float) + 0
        self.repeats = self.repeats + 1 if x.tobytes() in self.known else 0
        if self.repeats > MOST_REPEATS:
            self.repeats = 0
            raise Stalled
        if not self.repeats:
            self.known[x.tobytes()] = self.objective(x if self.case.is_permutation else x.tolist())
        return self.known[x.tobytes()]


def run_scipy(case: Case, function: Remembering, seed: int) -> None:
    from scipy.optimize import differential_evolution

    limits, whole = case.box()
    differential_evolution(
        lambda x: function(case.from_box(x)), limits, integrality=whole, rng=seed
    )


def run_pymoo(case: Case, function: Remembering, seed: int) -> None:
    """Its mixed-variable GA, or for a permutation the GA that its documentation gives for tours."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core import variable
    from pymoo.core.mixed import MixedVariableGA
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import PermutationRandomSampling
    from pymoo.optimize import minimize

    class Problem(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"] = function(x if case.is_permutation else [x[name] for name in self.vars])

    def translated(v):
        if isinstance(v, jaxde.Choice):
            return variable.Choice(options=list(v.options))
        if isinstance(v, jaxde.Integer):
            return variable.Integer(bounds=(int(v.lower), int(v.upper)))
        return variable.Real(bounds=(v.lower, v.upper))

    if case.is_permutation:
        size = case.variables.size
        problem = Problem(n_var=size, xl=0, xu=size, vtype=int)
        operators = {"crossover": OrderCrossover(), "mutation": InversionMutation()}
        algorithm = GA(20, PermutationRandomSampling(), **operators)
    else:
        problem = Problem(vars={f"x{i}": translated(v) for i, v in enumerate(case.variables)})
        algorithm = MixedVariableGA()
    minimize(problem, algorithm, ("n_evals", 100 * function.max_evals), seed=seed)


def run_margin(case: Case, function: Remembering, seed: int) -> None:
    """From a random mean, with a step of a quarter of the mean side."""
    from cmaes import CMA, CMAwM

    limits, whole = case.box()
    start = np.random.default_rng(seed).uniform(*limits.T), np.ptp(limits, axis=1).mean() / 4
    if whole.any():
        optimizer = CMAwM(*start, bounds=limits, steps=whole.astype(float), seed=seed)
    else:
        optimizer = CMA(*start, seed=seed)
    while not optimizer.should_stop():
        asked = [optimizer.ask() for _ in range(optimizer.population_size)]
        pairs = asked if whole.any() else [(x, x) for x in asked]
        optimizer.tell([(told, function(case.from_box(x))) for x, told in pairs])


SUITES = {"mixint": mixint, "categorical": categorical, "permutation": permutation}
RIVALS = {"SciPy": run_scipy, "pymoo": run_pymoo, "CMA-ES with margin": run_margin}


def adapter(
    run: Callable, case: Case, objective: Meter, bounds: np.ndarray, max_evals: int, seed: int
) -> None:
    """Start a rival again and again, until the study ends the run."""
    function = Remembering(case, objective, max_evals)
    for start in itertools.count(seed):
        with contextlib.suppress(Stalled):
            run(case, function, start)


def runs_on(case: Case, label: str, options: argparse.Namespace, budget: int) -> pd.DataFrame:
    """One run of each optimizer. Each case is a study, since the rivals must know its variables."""
    problem = jaxde.Problem(jaxde.host_objective(case), case.variables)
    rivals = {name: functools.partial(adapter, RIVALS[name], case) for name in options.rivals}
    algorithms = {"jaxde": jaxde.Auto(), **rivals}
    study = jaxde.Study({label: problem}, algorithms, runs=1, max_evals=budget, history=False)
    results = study.run(options.cache / f"{label} {budget}", progress=False)
    if results.missing:
        sys.exit(f"Some runs on {label} have failed.")
    return results.runs.assign(fun=results.runs["fun"].round(DECIMALS), case=case.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 20])
    parser.add_argument("--evals-per-dim", type=int, default=100)
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--first-instance", type=int, default=2, help="1 was used for tuning")
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--cache", type=Path, default=Path("results/mixed"))
    options = parser.parse_args()
    for dim in options.dims:
        budget = options.evals_per_dim * dim
        runs = pd.concat(
            runs_on(case, f"{case.name} d{dim} i{instance}", options, budget)
            for instance in range(options.first_instance, options.first_instance + options.runs)
            for case in SUITES[options.suite](dim, instance)
        )
        print(f"{options.suite}, D = {dim}, {budget} evaluations")
        for rival in options.rivals:
            ours = analysis.compare(runs, rival).merge(runs).query("algorithm == 'jaxde'")
            by_case = ours.groupby("case", sort=False)["a12"].mean()
            lost = list(by_case.index[by_case < 0.5])
            print(f"  {rival}: {by_case.mean():.2f} of {len(ours)} runs; behind on {lost}")


if __name__ == "__main__":
    main()
