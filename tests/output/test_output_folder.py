import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.plates import turning_plate
from support.samples import contents, disk_full_after, forward, inversion, killed_at

import parcpm
from parcpm import InputError, SolverError, open_result
from parcpm._output import claim as claims
from parcpm._output.claim import Claim
from parcpm._output.folder import install, publish


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(claims, "PATIENCE", 0.05)


def test_files_appear_only_when_the_block_succeeds(tmp_path):
    folder = tmp_path / "new/out"
    with pytest.raises(ZeroDivisionError), publish(folder) as staging:
        (staging / "a").write_text("1")
        raise ZeroDivisionError
    assert contents(tmp_path) == {}
    with publish(folder) as staging:
        (staging / "a").write_text("2")
        (staging / "frames").mkdir()
        (staging / "frames/b").write_text("3")
        assert not (folder / "a").exists()
    assert contents(folder) == {"a": b"2", "frames": False}
    assert contents(folder / "frames") == {"b": b"3"}


def test_an_input_is_not_replaced_under_any_of_its_names(tmp_path):
    (tmp_path / "b").write_text("measured")
    (tmp_path / "link").symlink_to("b")
    before = contents(tmp_path)
    with (
        pytest.raises(InputError, match="is an input"),
        publish(tmp_path, [tmp_path / "link"]) as new,
    ):
        (new / "a").write_text("")
        (new / "b").write_text("")
    assert contents(tmp_path) == before


def test_a_file_is_refused_as_the_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="cannot be the output folder"):
        forward().save(tmp_path / "file", plot=False)
    assert contents(tmp_path) == {"file": b"mine"}


def test_stale_files_go_and_the_users_own_stay(tmp_path):
    inversion(experiments=("a", "b")).save(tmp_path, plot=False)
    for name in ("report.png", "readings-mine.csv", "notes.txt"):
        (tmp_path / name).write_text("")
    forward().save(tmp_path, plot=False)
    expected = {"result.h5", "result.xdmf", "summary.json", "readings.csv"}
    assert set(contents(tmp_path)) == expected | {"readings-mine.csv", "notes.txt"}


def test_readings_that_no_result_wrote_are_not_replaced(tmp_path):
    (tmp_path / "readings.csv").write_text("measured")
    with pytest.raises(InputError, match="may hold measurements"):
        forward().save(tmp_path, plot=False)
    assert contents(tmp_path) == {"readings.csv": b"measured"}


@pytest.mark.parametrize("change", [lambda text: text.replace("20.0", "21.0"), lambda _: "t\nOPEN"])
def test_a_table_that_the_user_has_changed_is_neither_replaced_nor_removed(tmp_path, change):
    forward().save(tmp_path, plot=False)
    table = tmp_path / "readings.csv"
    table.write_text(mine := change(table.read_text()))
    with pytest.raises(InputError, match="may hold measurements"):
        forward().save(tmp_path, plot=False)
    forward(experiments=("a", "b")).save(tmp_path, plot=False)
    assert table.read_text() == mine


def test_a_script_does_not_save_over_what_its_case_reads(tmp_path):
    out = tmp_path / "out"
    plan = parcpm.Case(**turning_plate(4, 3, degree=0))
    parcpm.forward(plan.replace({"material.k11": 0.3})).save(out, plot=False)
    before = contents(out)
    case = plan.replace({"experiment.readings": out / "readings.csv", "experiment.noise": 0.1})
    continued = plan.replace({"experiment.initial": {"file": out}})
    for result in (parcpm.invert(case), parcpm.forward(case), parcpm.forward(continued)):
        result.save(tmp_path / "other", plot=False)
        for each in (result, open_result(tmp_path / "other")):
            with pytest.raises(InputError, match="is an input"):
                each.save(out, plot=False)
    assert contents(out) == before
    copy = shutil.copy(out / "readings.csv", tmp_path)
    parcpm.invert(case.replace({"experiment.readings": copy})).save(out, plot=False)
    assert open_result(out).summary["command"] == "invert"


def test_a_damaged_result_can_be_replaced(tmp_path):
    forward().save(tmp_path, plot=False)
    (tmp_path / "summary.json").write_text("[")
    (tmp_path / "result.h5").write_text("")
    forward(scale=2).save(tmp_path, plot=False)
    assert open_result(tmp_path).k11[0, 0] == 2


@pytest.mark.parametrize("room", [0, 1000, 8000, 20000])
def test_a_full_disk_leaves_the_earlier_result(room, tmp_path):
    forward().save(tmp_path, plot=False)
    before = contents(tmp_path)
    with pytest.raises(SolverError, match="cannot write"), disk_full_after(room):
        inversion().save(tmp_path, plot=False)
    assert contents(tmp_path) == before


@pytest.mark.timeout(120)
def test_a_kill_at_any_moment_leaves_the_files_of_one_run(tmp_path):
    old, new = forward(experiments=("a", "b")), forward(experiments=("b", "c"), scale=2)
    found = set()
    for moment in itertools.count():
        old.save(tmp_path, plot=False)
        assert not list(tmp_path.glob(".*")), "what the killed run left is not cleared"
        if not killed_at(moment, lambda: new.save(tmp_path, plot=False)):
            break
        summary = open_result(tmp_path).summary
        found.add(summary["seconds"]["total"])
        present = {path.name for path in tmp_path.glob("[!.]*")}
        assert present <= set(summary["files"])
        if "summary.json" in present:
            assert present == set(summary["files"])
            assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert found == {1, 2}


def test_a_living_holder_keeps_the_folder(tmp_path, impatient):
    with Claim(tmp_path) as first:
        first.acquire()
        with pytest.raises(InputError, match=f"another run .process {os.getpid()}"):
            forward().save(tmp_path, plot=False)
        (first.scratch / "a").write_text("first")
        install(first, ["a"])
    assert contents(tmp_path) == {"a": b"first"}


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """A claim that holds the folder from another node."""
    monkeypatch.setattr(claims, "PATIENCE", 0.5)
    with monkeypatch.context() as other_node:
        other_node.setattr(claims, "_machine", lambda: "other")
        claim = Claim(tmp_path)
    with claim:
        claim.acquire()
        (claim.scratch / "a").write_text("first")
        yield claim


def test_a_living_holder_on_another_node_keeps_the_folder(tmp_path, elsewhere):
    with pytest.raises(InputError, match="on another node"):
        forward().save(tmp_path, plot=False)
    with pytest.raises(InputError, match="on another node"), publish(tmp_path) as staging:
        (staging / "b").touch()
        (staging / "c").touch()
    install(elsewhere, ["a"])
    assert contents(tmp_path) == {"a": b"first", ".claim": False}


def test_a_silent_holder_is_shut_out_only_by_a_result_that_is_written(tmp_path, elsewhere):
    elsewhere._leaving.set()  # its heart stops
    with publish(tmp_path) as staging:
        (staging / "readings.csv").write_text("measured")
        (staging / "case.toml").touch()
    with pytest.raises(InputError, match="may hold measurements"):
        forward().save(tmp_path, plot=False)
    assert elsewhere.scratch.exists()
    (tmp_path / "readings.csv").unlink()
    forward().save(tmp_path, plot=False)
    taken = contents(tmp_path)
    with pytest.raises(SolverError, match="taken this folder over"):
        install(elsewhere, ["a"], stale=["readings.csv"])
    assert contents(tmp_path) == taken


SAVES = """
import sys
from mpi4py import MPI
sys.path.insert(0, sys.argv[2])
from support.samples import forward
comm = MPI.COMM_WORLD
for round in range(8):
    comm.Barrier()
    forward().save(f"{sys.argv[1]}/same/{round}", plot=False)
    forward(experiments=("a", f"r{comm.rank}"), scale=comm.rank + 1).save(
        f"{sys.argv[1]}/different", plot=False
    )
if comm.rank == 1:
    forward().save(f"{sys.argv[1]}/alone", plot=False)
"""


@pytest.mark.mpi
def test_ranks_may_save_at_once_or_alone(tmp_path, launch):
    job = launch(3, "-c", SAVES, tmp_path, Path(__file__).parents[1])
    assert job.returncode == 0, job.stderr
    for folder in (*(tmp_path / "same").iterdir(), tmp_path / "different", tmp_path / "alone"):
        result = open_result(folder)
        assert set(contents(folder)) == set(result.summary["files"])
        assert json.loads((folder / "summary.json").read_text()) == result.summary
        assert np.array_equal(result.k11, forward(scale=result.summary["seconds"]["total"]).k11)
