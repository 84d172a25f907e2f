"""Run a study file, or resume it, and print a summary."""

import argparse
import math
import re
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxde.cli._columns import columns

if TYPE_CHECKING:
    import pandas as pd

    from jaxde.study import Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY.toml")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for results (default: STUDY-results)"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="only count cells, evaluations and memory"
    )
    add_runner_arguments(parser)


def add_runner_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of every subcommand that runs studies; `runner_options` reads them."""
    parser.add_argument("--scheduler", metavar="ADDRESS", help="compute on this Dask cluster")
    parser.add_argument(
        "--memory-limit",
        type=_bytes,
        metavar="SIZE",
        help="the memory for one process's runs, such as 500MB (default: 1GB)",
    )
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")


def runner_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `Study.run`."""
    return {
        "progress": not arguments.no_progress,
        "memory_limit": arguments.memory_limit,
        "scheduler": arguments.scheduler,
    }


def main(arguments: argparse.Namespace) -> int:
    from jaxde.study import Study

    study = Study.from_file(arguments.study)
    directory = arguments.out or Path(f"{arguments.study.stem}-results")
    if arguments.dry_run:
        print(study.plan(directory, memory_limit=arguments.memory_limit))
        return 0
    results = study.run(directory, **runner_options(arguments))
    if len(results.runs):
        print(_summary(results))
        print(f"\nFor statistics and plots: jaxde report {shlex.quote(str(directory))}")
    failures = results.failures
    if len(failures):
        if arguments.traceback:
            print(*failures["traceback"], sep="\n", file=sys.stderr)
        print(
            f"jaxde: error: {len(failures):,} of {len(results.manifest['cells']):,} cells failed. "
            f"The tracebacks are in {results.directory / 'manifest.json'}.",
            file=sys.stderr,
        )
    return 1 if len(failures) else 0


def _summary(results: "Results") -> str:
    runs = results.runs
    is_front = runs.reindex(columns=["hypervolume"])["hypervolume"].notna()
    parts = [] if is_front.all() else [_of_values(runs[~is_front], results.target_error)]
    return "\n\n".join([*parts, _of_fronts(runs[is_front])] if is_front.any() else parts)


def _of_fronts(runs: "pd.DataFrame") -> str:
    rows = [["problem", "dim", "algorithm", "runs", "mean hypervolume", "mean IGD+"]]
    for cell, own in runs.groupby(["problem", "dim", "algorithm"], sort=False):
        means = f"{own['hypervolume'].mean():.4f}", f"{own['igd_plus'].mean():.3e}"
        rows.append([*map(str, cell), str(len(own)), *means])
    return columns(rows, right=(1, 3, 4, 5))


def _of_values(runs: "pd.DataFrame", target: float | None) -> str:
    from jaxde.analysis import summarize

    summary = summarize(runs)
    rows = [["problem", "dim", "algorithm", "runs", "mean error", "success rate", "NFC"]]
    for cell in summary.to_dict("records"):
        has_errors = cell["measure"] == "error"
        has_target = has_errors and target is not None
        rows.append(
            [
                *(str(cell[name]) for name in ("problem", "dim", "algorithm", "runs")),
                f"{cell['mean']:.3e}{'' if has_errors else '*'}",
                f"{cell['success_rate']:.0%}" if has_target else "-",
                f"{cell['nfc']:,.0f}" if has_target and math.isfinite(cell["nfc"]) else "-",
            ]
        )
    notes = [
        "Success rate and NFC need a target_error."
        if target is None
        else f"NFC: mean evaluations of the runs that reached the error {target:g}."
        " Their errors count as 0."
    ]
    if (summary["measure"] != "error").any():
        notes.append("* The mean value: this problem's optimum is unknown.")
    return "\n".join([columns(rows, right=(1, 3, 4, 5, 6)), "", *notes])


def _bytes(text: str) -> float:
    size = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt])(i?)b?", text.strip().lower())
    if size is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GB")
    return float(float(size[1]) * (1024 if size[3] else 1000) ** ("kmgt".index(size[2]) + 1))
