"""Zeros below the target, ties by digits, Holm's correction and hypervolumes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxde import analysis


def runs_of(column="error", problem="f", **values):
    rows = [(name, value) for name, own in values.items() for value in own]
    return pd.DataFrame(rows, columns=["algorithm", column]).assign(problem=problem, dim=2)


def test_tables_count_an_error_below_the_target_as_zero():
    runs = runs_of(A=[9e-9, 2e-9], B=[9e-9, 3e-8]).assign(target_error=1e-8)
    entries = analysis.results_table(runs).iloc[0]
    assert list(map(str, entries[["A", "B"]])) == ["0.00e+00 ± 0.00e+00", "1.50e-08 ± 2.12e-08"]
    summary = analysis.summarize(runs)[["best", "median", "worst"]]
    assert summary.to_numpy().tolist() == [[0, 0, 0], [0, 1.5e-8, 3e-8]]
    assert analysis.summarize(runs, target_error=0)["best"].tolist() == [2e-9, 9e-9]
    assert analysis.compare(runs, "B")["iar"].item() == pytest.approx(2)


def test_the_bold_mean_is_the_least_of_those_shown():
    table = analysis.results_table(runs_of(A=[0.9, 2.5], B=[1.4, 1.4]), target_error=1)
    assert "**1.25e+00" in analysis.format_table(table)


def test_results_that_agree_to_some_digits_tie():
    runs = runs_of(A=100 + 1e-9 * np.arange(6), B=[100.00001] * 5 + [np.nan])
    assert analysis.compare(runs, "B")["a12"].item() == 1
    assert analysis.compare(runs, "B", digits=6)["a12"].item() == pytest.approx(7 / 12)


def test_holm_s_correction_and_the_mean_chance():
    shifts, errors = {"f": 2.5, "g": 9, "h": 3.5}, np.arange(8.0)
    runs = pd.concat(runs_of(problem=p, A=errors, B=errors + s) for p, s in shifts.items())
    plain, adjusted = (analysis.compare(runs, "B", holm=holm) for holm in (False, True))
    f, g, h = plain["p_value"]
    np.testing.assert_allclose(adjusted["p_value"], [max(f, 2 * h), 3 * g, 2 * h])
    interval = stats.ttest_1samp(plain["a12"], 0.5).confidence_interval()
    chance = analysis.mean_chance(plain).iloc[0, 1:].astype(float)
    np.testing.assert_allclose(chance, [plain["a12"].mean(), *interval])


def test_more_hypervolume_is_better():
    runs = runs_of("hypervolume", A=[0.7, 0.8, 0.9, 1], B=[0, 0.1, 0.2, 0.3], C=[np.nan])
    assert analysis.compare(runs, "B", measure="hypervolume")["outcome"].tolist() == ["win"]
    summary = analysis.summarize(runs, measure="hypervolume")
    assert summary[["best", "worst"]].to_numpy().tolist() == [[1, 0.7], [0.3, 0]]
