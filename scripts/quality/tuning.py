"""The default against Optuna's samplers, on scikit-learn tasks with 30 and 100 evaluations.

    python scripts/quality/tuning.py --runs 12 --store build/tuning.json
    python scripts/quality/tuning.py --runs 6 --budgets 30 --rivals GP --store build/tuning.json
    python scripts/quality/tuning.py --runs 6 --at-once 4 --store build/tuning.json

The figure is the chance that a run of jaxde ends with a lower loss than a run of the rival, over
all pairs of runs. A tie counts half. Both know which variables belong to which option, and neither
is charged for a point that it has evaluated before. The rivals have their default settings, but
TPE is told to avoid open trials if there are several.

It needs scikit-learn and optuna, and for Optuna's Gaussian process also torch.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from tuning_tasks import CONFIRMING, TASKS, TUNING, Task

import jaxde

SAMPLERS: dict[str, Callable[[int, int], Any]] = {
    "TPE": lambda seed, at_once: optuna.samplers.TPESampler(
        seed=seed, **({"constant_liar": True} if at_once > 1 else {})
    ),
    "GP": lambda seed, _: optuna.samplers.GPSampler(seed=seed),
    "random": lambda seed, _: optuna.samplers.RandomSampler(seed),
}
# A rival that only repeats itself is stopped after this many trials for each evaluation.
MOST_TRIALS = 3


def loss_at(task: Task, point: dict[str, Any]) -> float:
    """The loss, or NaN if the training has overflowed."""
    try:
        return float(task.loss(**point))
    except ValueError as error:
        if "finite" not in str(error):
            raise
        return np.nan


def run_jaxde(task: Task, budget: int, seed: int, at_once: int) -> list[float]:
    run, losses = jaxde.AskTell(task.space, key=seed, max_evals=budget), []
    while not run.done:
        for trial in [run.suggest() for _ in range(min(at_once, run.remaining))]:
            losses.append(loss_at(task, trial.x))
            run.report(trial, losses[-1])
    return losses


def suggested(trial: optuna.Trial, name: str, node: Any) -> Any:
    """A value for each of jaxde's variables that applies."""
    if isinstance(node, dict):
        return {key: suggested(trial, f"{name}/{key}", part) for key, part in node.items()}
    if isinstance(node, jaxde.Choice):
        number = trial.suggest_categorical(name, range(len(node.options)))
        return suggested(trial, f"{name}/{number}", node.options[number])
    if isinstance(node, jaxde.Integer):
        return trial.suggest_int(name, node.lower, node.upper, log=node.log)
    if isinstance(node, jaxde.Real):
        return trial.suggest_float(name, node.lower, node.upper, log=node.log)
    return node


def run_optuna(sampler: Any, task: Task, budget: int, at_once: int) -> list[float]:
    study, losses = optuna.create_study(sampler=sampler), dict[str, float]()
    for _ in range(MOST_TRIALS * budget // at_once):
        trials = [study.ask() for _ in range(min(at_once, budget - len(losses)))]
        for trial, point in [(each, suggested(each, "", task.space)) for each in trials]:
            if repr(point) not in losses:
                losses[repr(point)] = loss_at(task, point)
            study.tell(trial, losses[repr(point)])
    return list(losses.values())


class Store:
    """The losses of each run in their order, kept in a JSON file if there is one."""

    def __init__(self, path: Path | None, at_once: int) -> None:
        self._path, self._at_once = path, at_once
        self._runs = json.loads(path.read_text()) if path and path.exists() else {}

    def rivals(self, name: str, task: str, budget: int, runs: int) -> np.ndarray:
        """Optuna is not told the budget, so a long run holds the shorter ones."""
        for seed in range(runs):
            key = f"{name} {task} {seed} {self._at_once}"
            if self._runs.get(key, (0,))[0] < budget:
                sampler = SAMPLERS[name](seed, self._at_once)
                self._runs[key] = budget, run_optuna(sampler, TASKS[task], budget, self._at_once)
                if self._path:
                    self._path.write_text(json.dumps(self._runs))
        losses = (self._runs[f"{name} {task} {seed} {self._at_once}"][1] for seed in range(runs))
        return np.array([np.nanmin(each[:budget]) for each in losses])


def chance(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.mean(np.sign(theirs[None] - ours[:, None])) + 1) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--budgets", type=int, nargs="+", default=[100, 30])
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--at-once", type=int, default=1, help="how many trials are open together")
    parser.add_argument("--rivals", nargs="+", choices=SAMPLERS, default=["TPE"])
    parser.add_argument("--store", type=Path, help="a JSON file that keeps the rivals' losses")
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    store, seeds = Store(options.store, options.at_once), range(options.runs)

    for budget in options.budgets:
        chances: dict[str, dict[str, float]] = {rival: {} for rival in options.rivals}
        for name in options.tasks:
            runs = (run_jaxde(TASKS[name], budget, seed, options.at_once) for seed in seeds)
            ours = np.array([np.nanmin(losses) for losses in runs])
            for rival, by_task in chances.items():
                by_task[name] = chance(ours, store.rivals(rival, name, budget, options.runs))
        for rival, by_task in chances.items():
            print(f"{budget} evaluations, against {rival}: {np.mean([*by_task.values()]):.2f}")
            for title, group in (("tuning", TUNING), ("confirming", CONFIRMING)):
                if own := {name: by_task[name] for name in group if name in by_task}:
                    listed = ", ".join(f"{name} {each:.2f}" for name, each in own.items())
                    print(f"  {title}: {np.mean([*own.values()]):.2f} ({listed})", flush=True)


if __name__ == "__main__":
    main()
