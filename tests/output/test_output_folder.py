import itertools
import json
import os
from pathlib import Path

import numpy as np
import pytest
from support.samples import contents, disk_full_after, forward, inversion, killed_at

from parcpm._errors import InputError, SolverError
from parcpm._output import claim as claims
from parcpm._output.claim import Claim
from parcpm._output.folder import install, publish
from parcpm._output.result import open_result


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


def test_a_holder_on_another_node_is_shut_out(tmp_path, impatient, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(claims, "_machine", lambda: "other")
        first = Claim(tmp_path)
    with first:
        first.acquire()
        (first.scratch / "result.h5").write_text("late")
        forward().save(tmp_path, plot=False)
        taken = contents(tmp_path)
        with pytest.raises(SolverError, match="taken this folder over"):
            install(first, ["result.h5"], stale=["readings.csv"])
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
