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


def with_column(heading, entries):
    rows = [f"f1,10,0.{index + 1},{entry}\n" for index, entry in enumerate(entries)]
    return f"problem,dim,error,{heading}\n" + "".join(rows)


@pytest.mark.parametrize("heading", ["method", "Algo"])
def test_a_column_of_methods_names_the_algorithms(read, heading):
    table = read(with_column(heading, ["PSO", "GA"]))
    assert table[["algorithm", "run"]].values.tolist() == [["PSO", 0], ["GA", 0]]
    wide = read(f"problem,{heading},run1,run2\nf1,PSO,1,2\nf1,GA,3,4\n", dim=2)
    assert wide["algorithm"].tolist() == ["PSO", "PSO", "GA", "GA"]
    assert read(with_column(heading, ["PSO"] * 2), algorithm="mine")["algorithm"][0] == "mine"


@pytest.mark.parametrize(
    ("heading", "entries"),
    [
        ("variant", ["PSO", "GA"]),
        ("Verfahren", ["rand/1", "best/1", "rand/1"]),
        ("pop size", [50, 100]),
        ("F", [0.5, 0.9, 0.5, 0.9, 0.9]),
        ("", ["PSO", "GA"]),
    ],
)
def test_a_column_that_tells_runs_apart_is_not_ignored(read, heading, entries):
    text = with_column(f"{heading},seed", [f"{entry},1" for entry in entries])
    with pytest.raises(ValueError, match=f"lines 2 and 3: .* column '{heading}' has"):
        read(text)
    assert read(text, ignore=[heading])["run"].tolist() == list(range(len(entries)))


@pytest.mark.parametrize(
    ("heading", "entries"),
    [
        ("Time (s)", [1, 1, 2, 2]),
        ("status", ["converged", "budget"]),
        ("diversity", [0.3, "NaN", 0.2, 0.3]),
        ("when", ["2024-01-02", "2024-01-03"]),
        ("best_x", ["array([1. 2.])", "array([2. 1.])"]),
        ("variant", ["PSO", "PSO"]),
    ],
)
def test_records_of_each_run_are_ignored(read, heading, entries):
    assert read(with_column(heading, entries))["run"].tolist() == list(range(len(entries)))


def test_a_summary_below_the_row_numbers(read):
    with pytest.raises(ValueError, match="line 4: 'Mean' looks"):
        read("seed,problem,dim,error\n1,f1,10,1\n2,f1,10,3\nMean,f1,10,2\n")
