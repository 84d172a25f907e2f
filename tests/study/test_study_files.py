"""Study files as people save and type them."""

import itertools
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxde.study import Study, StudyError
from jaxde.study._cells import build_cells
from tests.study.common import FILE, ROOT, save
from tests.support import run_python

MODULE = """
import jax.numpy as jnp
import jaxde

def loss(x, centre, scale):
    return scale * jnp.sum((x - centre) ** 2)

problem = jaxde.Problem(jnp.sum, [(0, 1)] * 3, optimum=0)
"""
module_names = (f"model_{number}" for number in itertools.count())


def meaning(path):
    study = Study.from_file(path)
    return build_cells(study)[1], study.runs, study.baseline


@pytest.fixture
def module(tmp_path):
    name = next(module_names)
    (tmp_path / f"{name}.py").write_text(MODULE)
    yield name
    sys.modules.pop(name, None)


def test_a_byte_order_mark_and_line_ends_do_not_matter(tmp_path):
    other = tmp_path / "windows.toml"
    other.write_bytes(FILE.replace("\n", "\r\n").encode("utf-8-sig"))
    assert meaning(other) == meaning(save(tmp_path))


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ("max_evals = 400", "MAX-EVALS = 4e2"),
        ("max_evals = 400", "max_evals_per_dim = 2_00"),
        ("dims = [2]", "Dims = 2.0"),
        ('["classic/f1"]', '" Classic/Sphere "'),
        ('baseline = "DE"', 'baseline\u00a0=\u00a0"de"'),
        ('kind = "de"\npop_size = 8\n\n', "PopSize = 8\ncr = 0.9\n"),
        ('"center_region"', '"CenterRegion"'),
    ],
)
def test_other_spellings_mean_the_same(tmp_path, plain, typed):
    assert plain in FILE
    expected = meaning(save(tmp_path))
    assert meaning(save(tmp_path, FILE.replace(plain, typed) + "# runs = 1.000")) == expected


@pytest.mark.parametrize(
    ("right", "wrong", "line", "message"),
    [
        ("runs =", "rnus =", 3, "Did you mean 'runs'"),
        ("runs = 3", "runs = 3\nRuns = 4", 4, "runs is given twice"),
        ("runs = 3", "runs = 3\nruns = 4", 4, "Give each key and table once"),
        ("runs = 3", 'runs = "3"', 3, "runs must be a whole number, not '3'"),
        ("runs = 3", "runs = 2.5", 3, "whole number"),
        ("400", "400.000", 4, "ambiguous. Write 400000 or 400"),
        ("400", "400,000", 4, "Write numbers as"),
        ("[2]", "[2, 1.000]", 2, "ambiguous"),
        ('"classic/f1"]', '\n"classic/f1",\n"classic/rastrigen"]', 3, "'classic/rastrigin'"),
        ('= "DE"', '= "CIDE2"', 6, "is not one of the algorithms"),
        ('= "DE"', "= \u201cDE\u201d", 6, "straight quotes"),
        ('= "DE"', "= DE", 6, "Put text in quotes"),
        ("8\ninit", "8\nCR = 1.5\ninit", 15, r"algorithms.CIDE.CR: CR must be in \[0, 1\]"),
        ("8\ninit", "8\nf = 0,5\ninit", 15, "Write numbers as 0.5"),
        ("8\ninit", "8\nseed = 1\ninit", 15, "move it above the first"),
        ("fraction", "fracton", 15, "not a setting of center_region. Did you mean 'fraction'"),
        ("center_region", "centre_region", 15, "Did you mean 'center_region'"),
        ("[0.4, 0.6]", "[]", 15, "The list is empty"),
        ('CIDE]\nkind = "de"', "CIDE]", 12, "kind is missing. The choices are: de, "),
        ('CIDE]\nkind = "de"', 'CIDE]\nkind = "os:system"', 13, "not a known kind"),
        ("[algorithms.CIDE]", "[algorithms.My DE]", 12, "Quote a name"),
    ],
)
def test_a_fault_is_reported_with_its_line(tmp_path, right, wrong, line, message):
    assert right in FILE
    with pytest.raises(StudyError, match=rf"study.toml, line {line}: .*{message}"):
        Study.from_file(save(tmp_path, FILE.replace(right, wrong)))


def test_the_line_of_a_repeated_table(tmp_path):
    tables = '[[problems]]\nbenchmark = "classic/f1"\nshift = {}\n'
    text = tables.format(0.5) + tables.format(7) + "[algorithms.DE]"
    with pytest.raises(StudyError, match=r"line 6: problems\[1\].shift: shift must be in"):
        Study.from_file(save(tmp_path, text))


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "Cannot read"), (b"", "problems is missing"), (FILE.encode("utf-16"), "not UTF-8")],
)
def test_a_file_that_is_no_study(tmp_path, content, message):
    if content is not None:
        (tmp_path / "study.toml").write_bytes(content)
    with pytest.raises(StudyError, match=message):
        Study.from_file(tmp_path / "study.toml")


VALUES = [
    "true",
    "-1",
    "1e400",
    "nan",
    '""',
    '"x"',
    "[]",
    "[[]]",
    "[[1], 2]",
    "{}",
    "{a = 1}",
    "2026-01-01",
]


@given(st.data())
def test_any_value_anywhere_is_read_or_refused(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("values")
    lines = FILE.splitlines()
    index = data.draw(st.sampled_from([i for i, line in enumerate(lines) if "=" in line]))
    for value in VALUES:
        lines[index] = f"{lines[index].partition('=')[0]}= {value}"
        try:
            outcome = str(Study.from_file(save(folder, "\n".join(lines))).plan())
        except StudyError as error:
            outcome = str(error)
        assert outcome.startswith(("cells", f"{folder / 'study.toml'}, line"))


def test_an_objective_is_imported_from_beside_the_file(tmp_path, module):
    path = list(sys.path)
    text = f"""
        dims = [2]
        [problems.fit]
        objective = "{module}:loss"
        bounds = [-5, 5]
        args = [[1, 2], 10]
        [problems.whole]
        objective = "{module}.py:problem"
        [algorithms.DE]
    """
    fit, whole = (case.problem for case in Study.from_file(save(tmp_path, text))._cases)
    assert fit(np.zeros(2)) == 50
    assert (whole.dim, whole.optimum) == (3, 0)
    assert sys.path == path


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('objective = "MODULE:los", bounds = [[0, 1]]', "has no 'los'. Did you mean 'loss'"),
        ('objective = "MODULE:loss"', "needs bounds"),
        ('objective = "MODULE:loss", bounds = [0, 1]', "needs dims"),
        ('objective = "MODULE:loss", bounds = [[1, 0]]', "in the order"),
        ('objective = "MODULE:loss", bounds = [1, 2, 3]', r"must be \[min, max\]"),
        ('objective = "absent_module:f"', "Importing absent_module failed"),
        ('objective = "sum(x**2)"', 'must be "module:function"'),
    ],
)
def test_bad_objectives(tmp_path, module, table, message):
    text = f"problems = [{{ {table.replace('MODULE', module)} }}]\n[algorithms.DE]"
    with pytest.raises(StudyError, match=f"line 1: .*{message}"):
        Study.from_file(save(tmp_path, text))


def test_only_the_objective_key_imports(tmp_path, module):
    with pytest.raises(StudyError, match="There is no benchmark"):
        Study.from_file(save(tmp_path, FILE.replace("classic/f1", f"{module}:loss")))
    assert module not in sys.modules


def test_the_demo_compares_the_papers_methods():
    study = Study.from_file(ROOT / "scripts" / "demo.toml")
    assert list(study.algorithms) == ["DE", "CIDE", "AR-DE", "ODE", "CentroidODE", "CenterDE"]
    assert study.plan().runs == 30 * 6 * 3


@pytest.mark.slow
def test_the_comparisons_with_other_libraries_are_valid_studies():
    # In a process of their own, since they import modules by short names.
    paths = sorted(map(str, (ROOT / "scripts" / "quality").rglob("*.toml")))
    code = f"import jaxde\nfor path in {paths}: print(jaxde.Study.from_file(path).runs)"
    assert len(run_python(code).split()) == len(paths) > 5
