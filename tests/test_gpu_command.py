"""`scripts/gpu` survives its cases, and its checks notice wrong answers. CI rehearses the rest."""

import importlib
import json
import operator
import os
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
MACHINE = {"card": "1 x H", "cores": 4, "processor": "P", "versions": {}, "rehearsal": False}


@pytest.fixture(scope="module")
def gpu():
    with pytest.MonkeyPatch.context() as patch:
        for folder in ("speed", "gpu"):
            patch.syspath_prepend(SCRIPTS / folder)
        patch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
        names = ("answers", "cases", "parts", "report", "suites")
        yield types.SimpleNamespace(**{name: importlib.import_module(name) for name in names})


def command(*arguments, **variables):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    return subprocess.run(
        [sys.executable, SCRIPTS / "gpu", *arguments],
        capture_output=True,
        text=True,
        env=environment,
    )


@pytest.mark.slow
def test_a_part_goes_on_after_an_error_a_crash_and_a_hang(gpu):
    case = gpu.cases.Case
    cases = [case("error", operator.truediv, (1, 0)), case("crash", os._exit, (7,))]
    outcomes = list(gpu.cases.run_cases([*cases, case("fine", str, ("Done.",))], 300, 1))
    assert [(record["status"], record["detail"]) for record, _ in outcomes] == [
        ("failed", "ZeroDivisionError: division by zero"),
        ("failed", "Its process died with status 7."),
        ("ok", "Done."),
    ]
    assert "Traceback" in outcomes[0][1]
    hanging = [case(str(number), time.sleep, (1000,)) for number in range(3)]
    details = [record["detail"] for record, _ in gpu.cases.run_cases(hanging, 1, 1)]
    assert details[0].startswith("It was stopped")
    assert details[2] == "The part's time ran out before it began."


@pytest.mark.slow
def test_the_command_fails_without_a_gpu_and_after_a_failed_case(tmp_path):
    refused = command("--out", tmp_path)
    assert refused.returncode == 1
    assert "JAX finds no GPU" in refused.stderr
    parts = ["cec-float32", "cec-float64", "--only", "GPU"]
    assert command("--out", tmp_path, "--rehearse", "--limit", "0.01", *parts).returncode == 1
    _, *records = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    assert [record["status"] for record in records] == ["failed", "failed"]
    assert {path.name for path in tmp_path.iterdir()} == {"log.txt", "report.md", "results.jsonl"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "message"),
    [
        ("fit", "lost digits"),
        pytest.param("constraint", "lost digits", marks=pytest.mark.slow),
        ("method", "where NumPy finds"),
    ],
)
def test_the_checks_notice_products_in_tf32(gpu, monkeypatch, check, message):
    def in_tf32(matrix, x):
        return jax.lax.reduce_precision(matrix, 8, 10) @ jax.lax.reduce_precision(x, 8, 10)

    monkeypatch.setattr(gpu.answers, "product", in_tf32)
    search = gpu.parts.TOY.check
    arguments = ("de", search._replace(evals=200)) if check == "method" else (search,)
    with jax.enable_x64(False), pytest.raises(AssertionError, match=message):
        getattr(gpu.answers, check)(*arguments)


def test_worse_runs_are_noticed_and_rounding_is_not(gpu):
    errors = np.random.default_rng(0).lognormal(size=(2, 32))
    assert "median error" in gpu.answers.require_as_good(errors[0], 0 * errors[1], floor=100)
    for worse in (30 * errors[0], np.nan * errors[0]):
        with pytest.raises(AssertionError, match="median error"):
            gpu.answers.require_as_good(worse, errors[1], floor=0)


def test_a_suite_is_held_to_its_reference_values_or_skipped(gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(gpu.suites, "REFERENCES", tmp_path / "references.npz")
    with pytest.raises(gpu.cases.SkippedError, match="--prepare"):
        gpu.suites.check("classic", 1)
    _, points = gpu.suites.sample(gpu.suites.benchmarks.catalog("classic")[0])
    values = np.sum(points**2, axis=1, keepdims=True)
    np.savez(gpu.suites.REFERENCES, **{"classic/f1": values})
    assert gpu.suites.check("classic", 1).startswith("1 of its functions")
    values[5] *= 1 + 1e-6
    np.savez(gpu.suites.REFERENCES, **{"classic/f1": values})
    with pytest.raises(AssertionError, match="classic/f1 by"):
        gpu.suites.check("classic", 1)


@pytest.mark.parametrize(
    ("part", "figures", "expected"),
    [
        ("w1", {"GPU": {}, "evosax": {"later": 50}, "EvoX": {"later": 10}}, "met"),
        ("w1", {"GPU": {}, "evosax": {"later": 50}}, "met, against evosax alone"),
        (
            "w1",
            {"GPU": {}, "evosax": {"later": 50}, "EvoX": {"later": 4}},
            "**missed**; the bar of 3 is met",
        ),
        ("w1", {"GPU": {}, "CPU": {"later": 50}}, "not measured"),
        ("wide", {"GPU": {"generation": 3, "memory": 2}}, "met"),
        ("wide", {"GPU": {"generation": 5, "memory": 2}}, "**missed**"),
        ("lone", {"default": {}, "CPU": {"later": 0.9}}, "**missed**"),
        ("cec-float32", {"GPU": {"first": 121}}, "**missed**"),
    ],
)
def test_times_are_judged_against_the_goals(gpu, part, figures, expected):
    shared, usual = {"part": part, "workload": "W", "dtype": "float32"}, {"first": 9, "later": 1}
    records = [shared | {"contender": name, "figures": usual | figures[name]} for name in figures]
    assert [row[-1] for row in gpu.report.goals(records)] == [expected]


def test_a_folder_keeps_earlier_parts_of_the_same_machine_only(gpu, tmp_path):
    first, second = (gpu.cases.Case(name, str) for name in "ab")
    results = gpu.report.Results(tmp_path, MACHINE)
    results.expect("uses", [first, second])
    results.add({"part": "uses"} | first.record("failed", "Wrong."), "")
    assert "| uses | 0 | 1 | 0 | 1 |" in (tmp_path / "report.md").read_text()
    gpu.report.Results(tmp_path, MACHINE).add({"part": "uses"} | first.record("ok", ""), "")
    assert "| uses | 1 | 0 | 0 | 1 |" in (tmp_path / "report.md").read_text()
    with pytest.raises(ValueError, match="another machine"):
        gpu.report.Results(tmp_path, MACHINE | {"rehearsal": True})
