"""Resuming, and what happens when a process, a disk or a file fails."""

import errno
import json
import os
import shutil
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import filelock
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxde.study import Study, StudyError, _plan, load_results
from jaxde.study._cells import build_cells
from jaxde.study._store import Store
from tests.study.common import DE, FILE, assert_same_rows, python, run, save, small

VERSION_1 = Path(__file__).parent / "format_1"
GRID = [{"kind": DE, "F": [0.4, 0.5, 0.6]}]


def chunk_files(directory):
    return sorted(directory.glob("chunks/*/*.parquet"))


def test_only_what_is_new_is_computed(tmp_path, computed):
    run(small(), tmp_path / "grown")
    larger = small(algorithms={"A": DE.replace(F=0.7), "Renamed": DE}, runs=5)
    assert larger.plan(tmp_path / "grown").stored == 3
    computed.clear()
    grown = run(larger, tmp_path / "grown")
    run(larger, tmp_path / "grown")
    assert [(chunk.cell.algorithm.F, chunk.runs) for chunk in computed] == [
        (0.7, range(5)),
        (0.5, range(3, 5)),
    ]
    assert_same_rows(grown, run(larger, tmp_path / "whole"))


def test_fewer_runs_show_fewer_rows(tmp_path):
    run(small(runs=5), tmp_path / "more")
    assert_same_rows(run(small(), tmp_path / "more"), run(small(), tmp_path / "fresh"))


def test_a_changed_setting_is_kept_apart_and_can_be_undone(tmp_path, computed):
    first = run(small(), tmp_path)
    with pytest.warns(UserWarning, match="changed or removed"):
        assert run(small(max_evals=80), tmp_path).runs["nfev"].tolist() == [80] * 3
    computed.clear()
    with pytest.warns(UserWarning, match="changed or removed"):
        assert_same_rows(run(small(), tmp_path), first)
    assert not computed


@given(st.integers(1, 3000), st.lists(st.tuples(st.integers(0, 3000), st.integers(1, 500))))
def test_chunks_cover_each_missing_run_once(runs, files):
    (cell,) = build_cells(small())[0].values()
    stored = [SimpleNamespace(runs=range(start, start + size)) for start, size in sorted(files)]
    gaps = [_plan.Chunk(cell, gap) for gap in _plan.missing_runs(runs, stored)]
    chunks = _plan.cut(gaps, 10**6, _plan.Machine(is_cpu=runs % 2 == 0, devices=2))
    missing = set(range(runs)).difference(*(file.runs for file in stored))
    assert [number for chunk in chunks for number in chunk.runs] == sorted(missing)


def test_folders_from_two_machines_can_be_copied_into_one(tmp_path):
    run(small(), tmp_path / "a")
    expected = run(small(runs=5), tmp_path / "b")
    shutil.copytree(tmp_path / "a" / "chunks", tmp_path / "b" / "chunks", dirs_exist_ok=True)
    assert len(chunk_files(tmp_path / "b")) == 2
    assert_same_rows(load_results(tmp_path / "b"), expected)


@pytest.mark.usefixtures("keyboard")
@pytest.mark.slow
def test_a_killed_study_holds_its_folder_until_then_and_resumes(tmp_path):
    values = np.linspace(0.1, 0.9, 90).round(4).tolist()
    path, out = save(tmp_path, FILE.replace("[0.4, 0.6]", str(values))), tmp_path / "out"
    study = Study.from_file(path)
    expected = run(study, tmp_path / "whole")
    for ending, code in [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)]:
        before = len(chunk_files(out))
        with python("-m", "jaxde", "run", path, "--out", out) as child:
            try:
                while len(chunk_files(out)) < before + 3 and child.poll() is None:
                    time.sleep(0.002)
                child.send_signal(signal.SIGSTOP)
                with pytest.raises(StudyError, match="Another process is running a study"):
                    run(study, out)
            finally:
                child.send_signal(ending)
                child.send_signal(signal.SIGCONT)
            assert "Traceback" not in child.communicate(timeout=120)[1]
        assert child.returncode == code
        assert 0 < load_results(out).missing <= len(expected.runs) - 3 * (before + 3)
    assert_same_rows(run(study, out), expected)


WITHOUT_LOCKS = """if True:
    import fcntl, os, signal, sys
    def flock(*_):
        raise OSError(int(sys.argv[2]), "This file system has no locks")
    fcntl.flock = flock
    from jaxde.study._store import Store
    with Store(sys.argv[1]).lock():
        os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.parametrize("code", [errno.ENOSYS, pytest.param(errno.ENOLCK, marks=pytest.mark.slow)])
def test_a_killed_study_is_taken_over_on_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "This file system has no locks")

    with python("-c", WITHOUT_LOCKS, tmp_path, code) as child:
        assert child.wait(120) == -signal.SIGKILL
    monkeypatch.setattr("fcntl.flock", flock)
    assert run(small(), tmp_path).missing == 0
    with Store(tmp_path).lock(), pytest.raises(StudyError, match="was killed, delete"):
        run(small(), tmp_path)


def test_the_marker_of_a_process_elsewhere_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    (tmp_path / ".lock").write_text("12345\nanother-host\n")
    with pytest.raises(StudyError, match=f"delete {tmp_path / '.lock'}"):
        run(small(), tmp_path)
    (tmp_path / ".lock").unlink()
    assert run(small(), tmp_path).missing == 0


def test_problems_can_be_run_in_parts(tmp_path, computed):
    study = small({"a": "classic/f1", "b": {"benchmark": "classic/f1", "bounds": [-1, 1]}})
    assert study.plan(only="b").cells == 1
    assert run(study, tmp_path, only="b").runs["problem"].tolist() == ["b"] * 3
    assert run(study, tmp_path, only=["a"]).missing == 0
    assert len(computed) == 2
    with pytest.raises(StudyError, match="'c' is not one of the study's problems"):
        run(study, tmp_path, only="c")


def test_a_full_disk_loses_only_the_chunk_in_flight(tmp_path, monkeypatch):
    def fill_up(descriptor):
        if len(chunk_files(tmp_path / "out")) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    study = small(algorithms=GRID)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(StudyError, match=r"Cannot write .*No space left"):
            run(study, tmp_path / "out")
    assert load_results(tmp_path / "out").missing == 3
    assert not list(tmp_path.rglob("*.partial"))
    assert_same_rows(run(study, tmp_path / "out"), run(study, tmp_path / "whole"))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:]]
)
def test_a_damaged_chunk_is_named_and_redone(tmp_path, damage, computed):
    study = small(algorithms=GRID)
    expected = run(study, tmp_path).runs
    path = chunk_files(tmp_path)[1]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StudyError, match=f"{path.name} is damaged"):
        load_results(tmp_path)
    with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
        pd.testing.assert_frame_equal(run(study, tmp_path).runs, expected, check_exact=True)
    assert len(computed) == 4


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:50], "manifest.json is damaged"),
        (lambda text: text.replace('"axes"', '"axis"'), "manifest.json is damaged"),
        (lambda text: '{"name": "an app"}', "not the manifest of a jaxde study"),
        (lambda text: text.replace('_version": 1', '_version": 2'), "version 2.*Upgrade"),
    ],
)
def test_a_bad_manifest_is_named_and_left_alone(tmp_path, edit, message, computed):
    run(small(), tmp_path)
    path = tmp_path / "manifest.json"
    path.write_text(text := edit(path.read_text()))
    for action in (load_results, small().run):
        with pytest.raises(StudyError, match=message):
            action(tmp_path)
    assert path.read_text() == text
    path.unlink()
    assert len(run(small(), tmp_path).runs) == 3
    assert len(computed) == 1


def test_a_path_that_is_no_studys_folder(tmp_path):
    with pytest.raises(StudyError, match="holds no study"):
        load_results(tmp_path)
    with pytest.raises(StudyError, match="Cannot use the folder"):
        run(small(), save(tmp_path))


def test_names_never_reach_the_file_system(tmp_path):
    name = '../<b>=1+1 "µ" \\ CON'
    runs = run(small({name: "classic/f1"}, {name: DE}), tmp_path / "out").runs
    assert runs["algorithm"][0] == runs["problem"][0] == name
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert not list(tmp_path.rglob("*CON*"))


def test_other_versions_are_pointed_out(tmp_path):
    run(small(), tmp_path)
    path = tmp_path / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["environments"][0]["jax"] = "0.9.0"
    path.write_text(json.dumps(manifest))
    with pytest.warns(UserWarning, match="made with jax 0.9.0, now"):
        assert len(run(small(runs=4), tmp_path).manifest["environments"]) == 2


def test_a_folder_of_format_1_opens_and_resumes():
    """The folder is frozen: if this fails, a release would orphan its users' results."""
    results = load_results(VERSION_1)
    assert (len(results.runs), results.missing, results.baseline) == (18, 0, "DE")
    sphere = results.runs["problem"] == "classic/f1"
    points = np.stack(results.points["x"][sphere])
    np.testing.assert_allclose(results.runs["fun"][sphere], (points**2).sum(axis=1))
    ends = results.histories.groupby(["problem", "algorithm", "run"], sort=False).last()
    for column in ("nfev", "fun", "error"):
        assert ends[column].tolist() == results.runs[column].tolist()
    assert (results.runs["fun"] - results.runs["error"])[~sphere].tolist() == pytest.approx(
        [-1] * 9
    )
    study = Study.from_file(VERSION_1 / "study.toml")
    assert study.plan(VERSION_1).stored == 18
    keys = [list(cell["key"]) for cell in build_cells(study)[1]]
    assert keys == [cell["key"] for cell in results.manifest["cells"]]
