"""The command, as a user calls it."""

import shutil
from pathlib import Path

import jax
import pytest

from jaxde import algorithms, benchmarks, initializers, rankings
from jaxde.cli import _cache, main
from jaxde.study import StudyError, load_results
from tests.study.common import FILE, ROOT, save


@pytest.fixture
def jaxde(capsys, tmp_path, monkeypatch):
    """Call the command in an empty folder; give its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


def test_run_prints_error_success_rate_and_nfc(jaxde):
    code, out, err = jaxde("run", save(".", FILE.replace("runs = 3", "runs = 20")))
    runs = load_results("study-results").runs.query("algorithm == 'DE'")
    solved = runs[runs["error"] <= 1e-6]
    assert code == 0
    assert 0 < len(solved) < 20
    assert out.splitlines()[1].split() == [
        *("classic/f1", "2", "DE", "20"),
        f"{runs['error'].mean():.3e}",
        f"{5 * len(solved)}%",
        f"{solved['nfev'].mean():.0f}",
    ]
    assert "60/60 runs" in err
    assert jaxde("run", "study.toml") == (0, out, "")


def test_the_commands_cache_yields_to_the_users_and_is_pruned(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path)
    monkeypatch.setattr(_cache, "_CACHE_BYTES", 25)
    folder = tmp_path / "compiled"
    folder.mkdir()
    for name in ("a-cache", "b-cache", "c-cache"):
        (folder / name).write_bytes(b"x" * 10)
    before = jax.config.jax_compilation_cache_dir
    try:
        for chosen, used in [(None, str(folder)), (str(tmp_path), str(tmp_path))]:
            jax.config.update("jax_compilation_cache_dir", chosen)
            with _cache.disk_cache():
                assert jax.config.jax_compilation_cache_dir == used
            assert jax.config.jax_compilation_cache_dir == chosen
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert len(list(folder.iterdir())) == 2


def test_a_dry_run_counts_and_writes_nothing(jaxde):
    code, out, _ = jaxde("run", save("."), "--out", "out", "--dry-run", "--memory-limit", "2 MiB")
    assert code == 0
    assert out.split()[:4] == ["cells", "3", "runs", "9"]
    assert "at most 3,600" in out
    assert "memory" in out
    assert not Path("out").exists()


def test_a_failing_cell_gives_code_1_after_the_others(jaxde):
    problems = '["classic/f1", {objective = "math:sqrt", bounds = [[0, 1]]}]'
    code, out, err = jaxde("run", save(".", FILE.replace('["classic/f1"]', problems)))
    assert code == 1
    assert out.count("classic/f1") == 3
    assert "jaxde: warning: DE failed on sqrt, D = 1" in err
    assert "3 of 6 cells failed" in err
    assert "Traceback" not in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "Cannot read absent.toml"),
        (["run", "study.toml"], "study.toml, line 3: rnus: 'rnus' is not a setting"),
        (["report", "."], "holds no study"),
        (["list", "algoritms"], "Did you mean 'algorithms'"),
    ],
)
def test_bad_input_gives_code_2_and_one_line(jaxde, arguments, message):
    save(".", FILE.replace("runs", "rnus"))
    code, out, err = jaxde(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_traceback_can_be_asked_for(jaxde):
    with pytest.raises(StudyError):
        jaxde("run", "absent.toml", "--traceback")


def test_report_adds_other_optimizers_and_ends_with_its_path(jaxde):
    shutil.copytree(ROOT / "tests" / "study" / "format_1", "out")
    next(Path("out").glob("chunks/*/*.parquet")).unlink()
    rows = "".join(f"classic/f1;2;0,{digit}5;400\n" for digit in range(3))
    Path("Annealing.csv").write_text(f"Problem;Dim;Error;NFEV\n{rows}")
    code, out, err = jaxde("report", "out", "--csv", "Annealing.csv", "--iohprofiler", "ioh")
    page = Path(out.splitlines()[-1])
    assert code == 0
    assert page == Path("out/report/report.html").resolve()
    for text in ("Annealing", "CIDE (fraction=0.4)", "center_region(fraction=0.6)", "float64"):
        assert text in page.read_text("utf-8")
    assert "3 of the study's runs are missing" in err
    assert list(Path("ioh/Annealing").glob("*.json"))


def test_list_names_all_that_a_study_file_can(jaxde):
    code, out, _ = jaxde("list")
    names = {line.split()[0] for line in out.splitlines() if line}
    assert code == 0
    assert names >= {entry.name for entry in benchmarks.catalog()}
    assert names >= {*algorithms.REGISTRY, *initializers.REGISTRY, *rankings.REGISTRY}
    assert names >= {"restart", "chain", "auto"}
    assert len(jaxde("list", "Classic")[1].splitlines()) == 1 + 34
