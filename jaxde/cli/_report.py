"""Write a study's report: one HTML page, and its tables and figures as files."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxde.study import Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="the study's folder")
    parser.add_argument("--out", type=Path, help="the report's folder (default: DIR/report)")
    parser.add_argument(
        "--baseline", metavar="NAME", help="the algorithm to compare with (default: the study's)"
    )
    parser.add_argument(
        "--csv",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="add another optimizer's runs; may be given several times",
    )
    parser.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the CSV files' decimal mark, . or ,"
    )
    parser.add_argument(
        "--dim", type=int, metavar="D", help="the dimension of CSV files without that column"
    )
    parser.add_argument(
        "--suite", metavar="NAME", help="the suite of the CSV files' numbered problems, such as F5"
    )
    parser.add_argument(
        "--iohprofiler", type=Path, metavar="OUT", help="also export the runs for IOHanalyzer"
    )


def main(arguments: argparse.Namespace) -> int:
    import pandas as pd

    from jaxde import analysis
    from jaxde.study import load_results

    results = load_results(arguments.directory)
    if results.runs.empty:
        raise ValueError(f"The study in {results.directory} has no finished runs yet.")
    if results.missing:
        warnings.warn(f"{results.missing:,} of the study's runs are missing.", stacklevel=1)
    options = {name: getattr(arguments, name) for name in ("decimal", "dim", "suite")}
    if not arguments.csv and any(value is not None for value in (arguments.dim, arguments.suite)):
        raise ValueError("--dim and --suite describe the files of --csv, and there are none.")
    others = [analysis.read_csv(path, **options) for path in arguments.csv]
    runs = pd.concat([results.runs, *others], ignore_index=True)
    histories = None if results.histories.empty else results.histories
    page = analysis.write_report(
        runs,
        arguments.out or results.directory / "report",
        histories=histories,
        fronts=results.fronts,
        baseline=arguments.baseline or _baseline(results),
        target_error=results.target_error,
        title=results.manifest["study"].get("title") or results.directory.resolve().name,
        details=_details(results, arguments.csv),
    )
    if arguments.iohprofiler:
        print(analysis.export_iohprofiler(runs, histories, arguments.iohprofiler).resolve())
    print(page.resolve())
    return 0


def _baseline(results: "Results") -> str | None:
    """The study's baseline, unless it has no runs yet."""
    return results.baseline if (results.runs["algorithm"] == results.baseline).any() else None


def _details(results: "Results", csv_files: list[Path]) -> dict[str, str]:
    study = results.manifest["study"]
    details = {"Seed": str(study["seed"]), "Precision": study["dtype"]}
    details["Computed with"] = "; ".join(
        ", ".join(f"{name} {value}" for name, value in environment.items())
        for environment in results.manifest["environments"]
    )
    for label, settings in study["algorithms"].items():
        details[f"Settings of {label}"] = _settings(settings)
    if results.missing:
        details["Missing runs"] = f"{results.missing:,}"
    for cell in results.failures.to_dict("records"):
        name = f"Failure of {cell['algorithm']} on {cell['problem']}, D = {cell['dim']}"
        details[name] = cell["message"]
    if csv_files:
        details["Runs read from"] = ", ".join(path.name for path in csv_files)
    return details


def _settings(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_settings, value))}]"
    if not isinstance(value, dict):
        return str(value)
    given = [f"{k}={_settings(v)}" for k, v in value.items() if k != "kind" and v is not None]
    return f"{value['kind']}({', '.join(given)})" if given else str(value["kind"])
