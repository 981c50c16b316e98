import contextlib
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from support.samples import assert_same, contents, disk_full_after, killed_at

from parcpm import InputError, SolverError
from parcpm._case.load import read_case
from parcpm._output import checkpoint
from parcpm._output.checkpoint import LATEST, PREVIOUS, Checkpoints, identify
from parcpm._output.claim import Claim

ALONE = SimpleNamespace(rank=0, size=1)
CASE = """
mesh = { n = 4 }
time = { end = 1, steps = 2 }
material = { k = 1 }
inverse = { unknowns = ["k"] }
[[experiment]]
initial = "x"
sensors = "sensors.csv"
readings = "readings.csv"
noise = 0.1
"""


class Run:
    def __init__(self, folder):
        self.folder, self.out, self.said = folder, folder / "out", []
        (folder / "case.toml").write_text(CASE)
        (folder / "sensors.csv").write_text("name,x,y\na,0.5,0.5\n")
        (folder / "readings.csv").write_text("t,a\n0.5,1\n1,2\n")

    @contextlib.contextmanager
    def checkpoints(self, overrides=None, command="invert", integrator=(), resume=True):
        identity = identify(
            command, read_case(self.folder / "case.toml", overrides or {}), dict(integrator)
        )
        with Claim(self.out) as claim:
            claim.acquire()
            watch = SimpleNamespace(say=self.said.append)
            yield Checkpoints(claim, identity, ALONE, watch, resume=resume)

    def write(self, *numbers, **settings):
        with self.checkpoints(**settings) as checkpoints:
            checkpoints.load()
            for number in numbers:
                checkpoints.write(state(number))

    def load(self, **settings):
        with self.checkpoints(**settings) as checkpoints:
            return checkpoints.load()


def state(number):
    return {
        "iteration": np.array(number),
        "history/misfit": np.array([np.nan, number]),
        "file": np.array("a word"),
        "header": np.zeros((0, 3), bool),
    }


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path)


def test_the_last_state_comes_back_only_on_request(run):
    assert run.load() is None
    assert "afresh" in run.said[-1]
    run.write(1, 2, 3)
    assert_same(run.load(), state(3))
    assert run.load(resume=False) is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"overrides": {"mesh.n": 5}}, r"mesh\.n was 4 and is now 5"),
        ({"overrides": {"inverse.tau": 2}}, r"inverse\.tau was left out and is now 2"),
        ({"overrides": {"experiment.initial": "y"}}, 'initial was "x" and is now "y"'),
        ({"command": "forward"}, "from `parcpm invert`"),
        ({"integrator": {"-ts_type": "beuler"}}, "-ts_type"),
        ({"integrator": {"-ts_theta_theta": "0.7"}}, "-ts_theta_theta was left out"),
    ],
)
def test_a_change_is_refused_by_name(run, settings, message):
    run.write(1)
    before = contents(run.out)
    with pytest.raises(InputError, match=message):
        run.load(**settings)
    assert contents(run.out) == before


def test_changed_data_are_refused_by_name(run):
    run.write(1)
    (run.folder / "readings.csv").write_text("t,a\n0.5,1\n1,2.5\n")
    with pytest.raises(InputError, match=r"data in readings\.csv have changed"):
        run.load()


def test_what_cannot_change_the_answer_may_change(run):
    run.write(1)
    (run.folder / "case.toml").write_text("# a comment\n" + CASE.replace("end = 1", "end = 1.0"))
    overrides = {"solver.operator": "matrix-free", "inverse.max_iterations": 99}
    assert_same(run.load(overrides=overrides), state(1))


def test_a_later_format_is_refused(run, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "FORMAT", 3)
        run.write(1)
    with pytest.raises(InputError, match="format 3"):
        run.load()


def test_no_flipped_bit_or_cut_gives_another_state(run):
    run.write(1)
    path = run.out / LATEST
    whole = path.read_bytes()
    good = checkpoint._read(path)
    for place in range(len(whole)):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << place % 8
        path.write_bytes(flipped)
        if (read := checkpoint._read(path)) is not None:  # as in a time stamp
            assert read[0] == good[0]
            assert_same(read[1], good[1])
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        assert checkpoint._read(path) is None


def test_a_damaged_checkpoint_gives_way_to_the_previous_one_and_then_to_none(run):
    run.write(1, 2)
    (run.out / LATEST).write_bytes(b"junk")
    assert_same(run.load(), state(1))
    assert "damaged" in run.said[-2]
    assert (run.out / checkpoint.DAMAGED).read_bytes() == b"junk"
    (run.out / PREVIOUS).write_bytes(b"")
    assert run.load() is None


def test_a_fresh_run_never_falls_back_on_an_earlier_runs_checkpoint(run):
    run.write(1, 2)
    run.write(7, resume=False)
    (run.out / LATEST).write_bytes(b"")
    assert run.load() is None


def test_a_full_disk_keeps_the_last_checkpoint(run):
    run.write(1, 2)
    before = contents(run.out)
    with pytest.raises(SolverError, match="cannot write"), disk_full_after(500):
        run.write(3)
    assert contents(run.out) == before


@pytest.mark.timeout(120)
def test_a_kill_at_any_moment_of_a_write_leaves_a_state(run):
    found = set()
    for moment in itertools.count():
        run.write(1, 2, resume=False)
        if not killed_at(moment, lambda: run.write(3)):
            break
        loaded = run.load()
        assert_same(loaded, state(int(loaded["iteration"])))
        found.add(int(loaded["iteration"]))
    assert {2, 3} <= found <= {1, 2, 3}
    assert not any("damaged" in line for line in run.said)
