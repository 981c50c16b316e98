"""What the commands do, through the public functions."""

import os
import signal

import numpy as np
import pytest
from support.commands import PARCPM, execute, summary_of
from support.hard_cases import bath
from support.plates import TRUTH, turning_plate, with_readings

import parcpm


@pytest.fixture(scope="module")
def case():
    return with_readings(turning_plate(6, 6), TRUTH, 0.01)


@pytest.fixture(scope="module")
def unbroken(case):
    snapshots = []
    return parcpm.invert(case, callback=snapshots.append), snapshots


def stop_at(number, error=StopIteration):
    def callback(snapshot):
        if snapshot.iteration == number:
            raise error

    return callback


def cooling_rod(**experiment):
    """u = exp(-pi² k t) cos(pi x)."""
    return parcpm.Case(
        constants={"a": 0.3},
        mesh={"shape": "rod", "n": 10},
        time={"end": 1, "steps": 20},
        material={"k": "a"},
        experiment={"initial": "cos(pi*x)", "sensors": [0, 0.7], "noise": 0.002} | experiment,
        inverse={"unknowns": ["a"]},
        truth={"a": 0.1},
    )


def test_the_callback_sees_each_iterate_of_the_history(unbroken):
    result, snapshots = unbroken
    assert [each.iteration for each in snapshots] == result.history["iteration"].tolist()
    assert [each.misfit for each in snapshots] == result.history["misfit"].tolist()
    assert len(snapshots) > 3 and np.ptp(snapshots[0].k11) == 0
    for name in ("x", "y", "k11", "k22"):
        np.testing.assert_array_equal(getattr(snapshots[-1], name), getattr(result, name))


@pytest.mark.parametrize(
    ("raised", "seen"), [(StopIteration, parcpm.Interrupted), (KeyError, KeyError)]
)
def test_an_inversion_resumes_after_its_callback_has_ended_it(
    case, unbroken, tmp_path, raised, seen
):
    with pytest.raises(seen):
        parcpm.invert(case, checkpoint=tmp_path, callback=stop_at(2, raised))
    later = []
    result = parcpm.invert(case, checkpoint=tmp_path, resume=True, callback=later.append)
    assert later[0].iteration == 3
    np.testing.assert_allclose(result.k11, unbroken[0].k11, rtol=1e-7)
    assert {path.name for path in tmp_path.iterdir()} == {
        "checkpoint.npz",
        "checkpoint-previous.npz",
    }
    with pytest.raises(parcpm.InputError, match=r"cannot resume: inverse\.tau"):
        parcpm.invert(case.replace({"inverse.tau": 2}), checkpoint=tmp_path, resume=True)


def test_the_command_resumes_what_a_script_began(tmp_path):
    case = parcpm.synth(cooling_rod(), tmp_path)
    with pytest.raises(parcpm.Interrupted):
        parcpm.invert(case, checkpoint=tmp_path / "out", callback=stop_at(1))
    job = execute(
        *PARCPM, "invert", "case.toml", "-o", "out", "--resume", "--no-plot", cwd=tmp_path
    )
    assert "resuming from" in job.stderr
    own = parcpm.invert(case).summary["constants"]
    assert summary_of(tmp_path / "out")["constants"] == pytest.approx(own, rel=1e-7)


def test_a_simulation_stops_at_its_time_limit_and_knows_its_functions(tmp_path):
    heater = {"power": 1.0}  # no checksum of the function's code would notice a change of this
    case = cooling_rod(source=lambda t, x: heater["power"] * t * x)
    with pytest.raises(parcpm.Interrupted, match="time limit"):
        parcpm.forward(case, checkpoint=tmp_path, max_time=0)
    resumed, whole = parcpm.forward(case, checkpoint=tmp_path, resume=True), parcpm.forward(case)
    np.testing.assert_allclose(
        resumed.experiments["main"].u, whole.experiments["main"].u, atol=1e-9
    )
    heater["power"] = 1.01
    with pytest.raises(parcpm.InputError, match=r"the function experiment\.source have changed"):
        parcpm.forward(case, checkpoint=tmp_path, resume=True)


@pytest.fixture
def keyboard():
    """A shell starts its background jobs with SIGINT ignored, and Python leaves it so."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_in_a_time_step_reaches_the_script_and_the_next_run_is_right(monkeypatch):
    from parcpm._output.progress import Silent

    case = cooling_rod()
    before = parcpm.forward(case).experiments["main"].u
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            Silent, "progress", lambda *a: a[2] == 5 and os.kill(os.getpid(), signal.SIGINT)
        )
        parcpm.forward(case)
    np.testing.assert_array_equal(parcpm.forward(case).experiments["main"].u, before)


def test_progress_is_shown_only_on_request(case, capfd, monkeypatch):
    parcpm.invert(case)
    assert capfd.readouterr() == ("", "")
    parcpm.invert(case, progress=True)
    out, log = capfd.readouterr()
    assert not out and "misfit" in log and "\r" not in log
    monkeypatch.setattr("parcpm._parallel.launcher.has_terminal", lambda: True)
    parcpm.forward(case, progress=True)
    assert "/6 steps" in capfd.readouterr().err


def test_synth_takes_functions_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = cooling_rod(initial=lambda x: np.cos(np.pi * x), times=400)
    sensors = parcpm.invert(parcpm.synth(plan, seed=3)).experiments["main"].sensors
    exact = np.exp(-0.1 * np.pi**2 * sensors.t)[:, None] * np.cos(np.pi * sensors.x)
    assert np.sqrt(np.mean((sensors.readings - exact) ** 2)) == pytest.approx(0.002, rel=0.1)
    with pytest.raises(parcpm.InputError, match="a case file cannot hold"):
        parcpm.synth(plan, "data")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "where", [{}, {"sensors": None, "frames": {"shape": [1, 9], "rate": 10, "count": 10}}]
)
def test_synth_gives_the_same_readings_with_and_without_a_folder(tmp_path, where):
    plan = cooling_rod(**where, uncertain={"offset": 0.01})
    held, written, other = (
        parcpm.invert(parcpm.synth(plan, folder, seed=seed)).summary["constants"]["a"]
        for folder, seed in ((None, 1), (tmp_path, 1), (None, 2))
    )
    assert held == pytest.approx(written, rel=1e-9)
    assert held != other == pytest.approx(0.1, rel=0.02)


def test_the_published_example_has_the_published_closed_form():
    case = parcpm.example("published")
    truth = {"material.k11": "(1 + x + y)/12", "material.k22": "(1 + x/2 + y)/12"}
    result = parcpm.forward(case.replace(truth | {"time.steps": 100}))
    x, y = result.x, result.y[:, None]
    exact = (np.sin(np.pi * x) * np.sin(np.pi * y) + (1 + np.pi) * (x + y) + 1) / np.e
    np.testing.assert_allclose(result.experiments["main"].u[-1], exact, atol=1e-4)


def test_check_returns_its_report():
    report = parcpm.check(cooling_rod())
    assert "2 sensors" in report and "Accuracy at the sensors" in report


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: parcpm.invert("case.toml"), r"parcpm\.load"),
        (lambda: parcpm.forward(cooling_rod(), resume=True), "Name it with checkpoint"),
        (lambda: parcpm.forward(cooling_rod(), checkpoint=True), "not the name of a folder"),
        (lambda: parcpm.forward(cooling_rod(), max_time="1:00"), "number of seconds"),
        (lambda: parcpm.invert(cooling_rod(), callback=True), "not a function"),
        (lambda: parcpm.synth(cooling_rod(), ""), "not the name of a folder"),
        (lambda: parcpm.synth(cooling_rod(), seed=-1), "not a seed"),
        (lambda: parcpm.example("rods"), r"is it rod\?"),
    ],
)
def test_wrong_arguments_are_named(call, words):
    with pytest.raises(parcpm.InputError, match=words):
        call()


ON_RANKS = """
import numpy as np, pytest
from mpi4py import MPI
import parcpm

world = MPI.COMM_WORLD
film = {"shape": [200, 200], "rate": 10, "count": 10}  # large enough for ranks to share its memory
plan = parcpm.Case(
    constants={"a": 0.3},
    mesh={"n": 8},
    time={"end": 1, "steps": 20},
    material={"k": "a"},
    experiment={"initial": lambda x: np.cos(np.pi * x), "frames": film, "noise": 0.1},
    inverse={"unknowns": ["a"]},
    truth={"a": 0.1},
)
case = parcpm.synth(plan)

def fail(snapshot):
    assert snapshot.iteration < 1, "enough"

with pytest.raises(AssertionError, match="enough"):
    parcpm.invert(case, checkpoint="out", callback=fail if world.rank == world.size - 1 else None)
with pytest.raises(parcpm.Interrupted):
    parcpm.invert(case, checkpoint="out", resume=True, max_time=None if world.rank else 0)
result = parcpm.invert(case, checkpoint="out", resume=True, progress=True)
assert result.summary["constants"]["a"] == pytest.approx(0.1, rel=0.005)
assert len(set(world.allgather((parcpm.check(case), repr(result))))) == 1
result.save("out", plot=False)
"""


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_all_ranks_stop_and_resume_together(launch, tmp_path, ranks):
    job = launch(ranks, "-m", "mpi4py", "-c", ON_RANKS, cwd=tmp_path, timeout=90)
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("resuming from") == 1
    assert summary_of(tmp_path / "out")["ranks"] == ranks


def test_a_simulation_that_is_stopped_while_it_measures_its_error_keeps_its_rounds(
    tmp_path, monkeypatch
):
    from parcpm._review.fineness import gauges

    def stopping(*arguments, **keywords):
        if len(measured) == stop_at:
            raise parcpm.Interrupted("stopped")
        measured.append(arguments[1])
        return reference(*arguments, **keywords)

    reference, measured, stop_at, case = gauges.reference, [], None, bath(tolerance=1e-3)
    monkeypatch.setattr(gauges, "reference", stopping)
    whole, every = parcpm.forward(case), measured
    measured, stop_at = [], len(every) - 1
    with pytest.raises(parcpm.Interrupted):
        parcpm.forward(case, checkpoint=tmp_path)
    measured, stop_at = [], None
    resumed = parcpm.forward(case, checkpoint=tmp_path, resume=True)
    assert len(every) > 3 and measured == every[-1:]
    assert not resumed.summary["counts"].get("steps")
    np.testing.assert_array_equal(resumed.experiments["main"].u, whole.experiments["main"].u)
