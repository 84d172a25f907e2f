"""Files of results that would be misread without a word."""

import pytest

from jaxde.analysis import read_csv

RUNS = "problem,dim,error\nf1,10,0.5\nf1,10,0.7\nf2,10,0.1\nf2,10,0.3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "results.csv").write_text(text, encoding="utf-8")
        return read_csv(tmp_path / "results.csv", **options)

    return read


@pytest.mark.parametrize(
    "label",
    [
        *["Mean", "AVG.", "Std. Dev.", "Grand Total", "Mean error:", "Average rank", "Mittelwert"],
        *["Best", "max", "f2 Total", "w/t/l", "Mean (all runs)"],
    ],
)
def test_a_summary_row_is_no_problem(read, label):
    with pytest.raises(ValueError, match=r"line 6: .* looks like a summary"):
        read(f"{RUNS}{label},10,0.6\n")


def test_summaries_between_the_runs_among_the_algorithms_or_below_columns_of_runs(read):
    with pytest.raises(ValueError, match="line 3: 'Mean' looks"):
        read("problem,dim,error\nf1,10,1\nMean,10,1\nf2,10,2\nMean,10,2\n")
    with pytest.raises(ValueError, match="line 4: 'Median' looks"):
        read("problem,dim,algorithm,error\nf1,10,GA,1\nf1,10,PSO,3\nf1,10,Median,2\n")
    with pytest.raises(ValueError, match=r"line 3: 'Avg\.' looks"):
        read("problem,run1,run2\nf1,2,3\nAvg.,2,3\n", dim=2)


@pytest.mark.parametrize("name", ["Sum Squares", "Max", "mean-variance portfolio", "OneMax"])
def test_a_problem_may_have_a_name_like_a_summary(read, name):
    assert read(f"{RUNS}{name},10,1\n{name},10,2\n")["problem"].tolist()[-2:] == [name] * 2


@pytest.mark.parametrize(
    "rows",
    ["f1;10;0.5;2000\nf1;10;0.25;100.000", "f1;10;0,5;2000\nf1;10;0,25;100,000"],
)
@pytest.mark.parametrize("delimiter", ";\t")
def test_a_count_that_may_have_a_thousands_separator(read, rows, delimiter):
    with pytest.raises(ValueError, match=r"line 3, column 'nfev': .* could be 100 or 100000"):
        read(f"problem;dim;error;nfev\n{rows}\n".replace(";", delimiter))


@pytest.mark.parametrize("name", ["F1", "f1.", "\uff46\uff11", "\x1b[32mf1\x1b[0m"])
def test_a_second_spelling_makes_no_second_problem(read, name):
    with pytest.raises(ValueError, match=r"line 6: the problem .* is 'f1' on an earlier line"):
        read(f"{RUNS}{name},10,0.6\n")


def test_counts_with_decimals(read):
    with pytest.raises(ValueError, match=r"line 2, column 'dim': .* could be 1 or 1000"):
        read("problem,dim,error\nf1,1.000,0.5\n")
    table = read("problem,dim,error,nfev\nf1,10.000,0.500,100.000\nf1,10.000,0.250,2000.000\n")
    assert table[["dim", "nfev"]].values.tolist() == [[10, 100], [10, 2000]]
    assert read("problem;dim;error\nf1;10.000;0.5\n", decimal=".")["dim"].item() == 10
