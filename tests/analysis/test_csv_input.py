import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxde.analysis import format_table, read_csv
from tests.analysis.samples import AWKWARD_NAMES, runs_of

PLAIN = "problem,dim,algorithm,error,nfev\nf1,10,PSO,1.5e-3,100000\nf1,10,PSO,1234.5,2000\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "cma.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_csv(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").replace(",", "\t"),
        PLAIN.replace(",", " , "),
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("1234.5", "\uff11\uff12\uff13\uff14\uff0e\uff15"),
        PLAIN.replace("100000", "1e5").replace("1234.5", '"1,234.5"'),
        PLAIN.replace("\n", ",,\n") + ",,,,\n\n# the end\n",
        "sep=;\nResults, March\n\n" + PLAIN.replace(",", ";").replace(".", ","),
        "Function;D;Optimizer;ERROR;NFC\nf1;10;PSO;1,5E-03;100.000\nf1;10,0;PSO;1.234,5;2 000",
        ",problem,dim,algorithm,error,nfev,x\n0,f1,10,PSO,.0015,100000,a\n1,f1,10,PSO,1234.5,2000",
    ],
)
def test_every_way_of_saving_gives_the_same_runs(read, text):
    table = read(text, "utf-8-sig").drop(columns="fun")
    assert table.values.tolist() == [
        ["f1", 10, "PSO", 0, 0.0015, 100_000, True],
        ["f1", 10, "PSO", 1, 1234.5, 2000, True],
    ]


def test_the_file_names_the_algorithm_unless_the_caller_does(read):
    text = "problem,dim,fun\nNA,2,-inf\n007,2,NaN\n"
    assert read(text)[["problem", "algorithm"]].values.tolist() == [["NA", "cma"], ["007", "cma"]]
    table = read(text, algorithm="CMA-ES")
    assert set(table["algorithm"]) == {"CMA-ES"}
    np.testing.assert_array_equal(table[["fun", "success"]].astype(float).T[0], [-np.inf, 0])


def test_a_no_break_space_makes_no_second_algorithm(read):
    text = "problem,dim,algorithm,error\nf1,2,My DE,1\nf1,2,My\u00a0DE,2\n"
    assert read(text)[["algorithm", "run"]].values.tolist() == [["My DE", 0], ["My DE", 1]]


def test_an_open_decimal_mark_is_asked_for(read):
    text = "problem;dim;error\nf1;2;1,234\n"
    with pytest.raises(ValueError, match=r"line 2, column 'error': .* could be 1234 or 1\.234"):
        read(text)
    assert [read(text, decimal=mark)["error"].item() for mark in ".,"] == [1234, 1.234]
    assert read("problem,dim,error\nf1,2,1.234\n")["error"].item() == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: expected a header"),
        ("problem,dim,error\n", "no runs"),
        ("problem,error\nf1,2\n", "no column 'dim' among 'problem', 'error'"),
        ("problem,dim,eror\nf1,2,3\n", "'eror'. Did you mean 'error'"),
        (PLAIN.replace("algorithm", "algoritm"), "Did you mean 'algorithm'"),
        ("problem,dim,error,Error\nf1,2,3,4\n", "two columns could be 'error'"),
        ("problem,dim,error\nf1,2,3,5\n", "line 2: the header has 3 fields, this row 4. Quote"),
        ("problem,dim,error\n\nf1,2\n", "line 3: .* this row 2"),
        ("problem;dim;error\nf1;2;0,5\nf1;2;0.5\n", "line 3.*decimal mark is ','"),
        ("problem,dim,error\nf1,2.5,3\n", "column 'dim': expected a whole number"),
        ("problem,dim,error\nf1,2,#DIV/0!\n", "'#DIV/0!' is not a number"),
        ("problem,dim,error\n,2,3\n", "line 2, column 'problem': the name is empty"),
        ("problem,dim,error,success\nf1,2,3,maybe\n", "true or false, not 'maybe'"),
        ("problem,dim,run,error\nf1,2,1,3\nf1,2,1,4\n", "line 3: an earlier line"),
    ],
)
def test_a_bad_file_is_explained_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=rf"cma\.csv.*{message}"):
        read(text)


@given(st.lists(st.floats(), min_size=1, max_size=4))
def test_what_format_table_writes_is_read_back_exactly(read, errors):
    runs = runs_of(dict.fromkeys([*AWKWARD_NAMES, "'=x", "#1", "a\nb"], errors))
    pd.testing.assert_frame_equal(read(format_table(runs, "csv"))[runs.columns], runs, rtol=0)


@pytest.mark.parametrize(
    "text",
    [
        "Function,Run 1,Run 2,Run 3\nF1,0.5,0,2e3\nF02,7,8,\n",
        "Results at D = 10\nFunc;run_1;run_2;run_3;Mean\n1;0,5;0;2000;666,8\n2;7;8;;7,5\n",
        "problem\t1\t2\t3\nf1\t.5\t0\t2000\nf2\t7\t8\n",
        "function,D,R1,R2,R3\nf1,10,.5,0,2000\nf2,10,7,8\n",
    ],
)
def test_one_column_per_run(read, text):
    table = read(text, dim=10, suite="cec2017")
    assert table[["problem", "dim", "algorithm", "run", "error"]].values.tolist() == [
        *(["cec2017/f1", 10, "cma", run, error] for run, error in {1: 0.5, 2: 0, 3: 2000}.items()),
        *(["cec2017/f2", 10, "cma", run, error] for run, error in {1: 7, 2: 8}.items()),
    ]
    assert read(text, dim=10, measure="fun")["fun"].tolist() == [0.5, 0, 2000, 7, 8]


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("counts", [[], [[200_000, 200_000, 4321]]])
def test_the_result_file_of_a_cec_entry(read, delimiter, counts):
    rows = [[1e6 * 0.5**k, 300.0, 10.0**-k * (k < 9)] for k in range(16)] + counts
    text = "\n".join(delimiter.join(f"{value:.8e}" for value in row) for row in rows)
    table = read(f"Errors of 3 runs\n\n{text}\n", problem="cec2022/f1", dim=10)
    assert table["error"].tolist() == pytest.approx([1e6 / 2**15, 300, 0])
    assert table["nfev"].dropna().tolist() == (counts or [[]])[0]
    assert table[["problem", "dim", "run"]].values.tolist()[2] == ["cec2022/f1", 10, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("problem,run1,run2\nf1,2,3\n", {}, "no column 'dim' .* give dim="),
        ("problem,10,30,50\nf1,2,3,4\n", {"dim": 10}, "no column 'error' or 'fun'"),
        ("problem,run1,run2\nf1,2,3\nf1,1,1\n", {"dim": 2}, "line 3: an earlier line"),
        (PLAIN, {"dim": 30}, "'dim' that disagrees with dim=30"),
        (PLAIN, {"measure": "fun"}, "no such column"),
        ("3 4\n2 1\n", {"dim": 2}, "no header.*problem= and dim="),
        ("problem,run1,run2\nf1,2,3\nTotal,2,3\n", {"dim": 2}, "line 3: 'Total' looks like a sum"),
        ("3 4\n2 x\n", {"dim": 2, "problem": "f"}, "line 2: 'x' is not a number"),
        ("3 4\n2 5\n", {"dim": 2, "problem": "f"}, "line 2: a value is higher"),
        ("3 4\n2\n", {"dim": 2, "problem": "f"}, "line 2: the first row has 2 runs"),
    ],
)
def test_a_layout_is_never_guessed(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
