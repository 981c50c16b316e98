"""What release 0.2.0 stored must go on opening, and its cases must keep their meaning.

Each folder of `release-0.2.0` has a case, its data, the output folder of an unbroken run, and
checkpoints from that run. Never write them anew.
"""

import csv
import gzip
import io
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.commands import PARCPM, execute, summary_of

import parcpm

STORED = Path(__file__).with_name("release-0.2.0")
SAMPLES = ["forward", "constants", "diagnosed", "lm", "bayes", "sharp-rod", "sharp-plate"]
FRACTION = 0.3
"""The part of its standard error by which an answer may move."""


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def samples(tmp_path):
    """A copy of the samples, unpacked."""
    folder = shutil.copytree(STORED, tmp_path / "samples")
    for path in list(folder.rglob("*.gz")):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()
    return folder


def datasets(folder):
    """The content of a result.h5 by name, apart from the summary and the views."""
    found = {}

    def collect(name, node):
        if isinstance(node, h5py.Dataset) and name.split("/")[0] not in ("summary", "views"):
            found[name] = (node.asstr() if node.dtype.kind == "O" else node)[()]

    with h5py.File(folder / "result.h5") as file:
        file.visititems(collect)
    return found


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_result_opens_whole_and_is_saved_whole(sample, samples, tmp_path):
    folder = samples / sample / "out"
    result, stored = parcpm.open_result(folder), datasets(folder)
    assert result.summary == summary_of(folder)
    result.save(tmp_path / "again", plot=False)
    assert summary_of(tmp_path / "again").keys() >= result.summary.keys()
    saved = datasets(tmp_path / "again")
    assert {"case", "k11", "breaks/x"} < stored.keys()
    for name, values in stored.items():
        found = result
        for part in name.split("/"):
            found = found[part] if isinstance(found, dict) else getattr(found, part)
        np.testing.assert_array_equal(found, values, name)
        np.testing.assert_array_equal(saved[name], values, name)


def test_a_result_without_correlations_gives_no_samples(samples):
    with pytest.raises(parcpm.InputError, match="Run the case again"):
        parcpm.open_result(samples / "constants" / "out").draw(3)


def test_a_result_is_evaluated_on_its_own_panels_and_cells(samples):
    rod = parcpm.open_result(samples / "forward" / "out")
    assert rod.field_at("k11", [0.39, 0.41]) == pytest.approx([0.1, 0.02])
    series = rod.experiments["heated"].sensors
    found = rod.temperature_at(series.t[:, None], series.x, experiment="heated")
    np.testing.assert_allclose(found, series.model, rtol=1e-10)
    plate = parcpm.open_result(samples / "sharp-plate" / "out")
    np.testing.assert_array_equal(plate.field_at("k11", *centres(plate)), plate.cells.k11)


@pytest.mark.parametrize(
    "sample", [each if each in ("constants", "sharp-plate") else slow(each) for each in SAMPLES]
)
def test_a_result_is_drawn(sample, samples):
    from matplotlib import pyplot

    figure = parcpm.open_result(samples / sample / "out").plot()
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    pyplot.close(figure)
    assert sum(axes.has_data() for axes in figure.axes) >= 2


def test_the_results_are_gathered(samples):
    table = execute(*PARCPM, "gather", samples).stdout
    rows = {Path(row["folder"]).parent.name: row for row in csv.DictReader(io.StringIO(table))}
    assert rows.keys() == set(SAMPLES)
    summary = summary_of(samples / "constants" / "out")
    for key in ("stop", "iterations", "jacobians", "misfit", "condition", "ranks", "peak_memory"):
        assert rows["constants"][key] == str(summary[key])
    for key in ("constants", "constants_std", "errors", "seconds"):
        assert {n: float(rows["constants"][f"{key}.{n}"]) for n in summary[key]} == summary[key]


def test_a_result_gives_its_fields_to_another_case(samples):
    """The rod goes on from where it was. It is insulated, so it keeps the heat of its source."""
    earlier = {"file": samples / "forward" / "out"}
    case = parcpm.Case(
        mesh={"shape": "rod", "size": [1.0]},
        time={"end": 0.1},
        material={"k": earlier},
        experiment={"initial": earlier | {"dataset": "experiments/heated/u"}},
        solver={"tolerance": 1e-3},
    )
    result, x = parcpm.forward(case), (np.arange(1000) + 0.5) / 1000
    assert result.field_at("k11", [0.39, 0.41]) == pytest.approx([0.1, 0.02])
    assert result.temperature_at(0.1, x).mean() - 20 == pytest.approx(3 * 0.4 * 0.1, rel=2e-3)


def centres(result):
    """The centres of the cells, or else of a lattice, as a row of x and a column of y."""
    lattice = (np.linspace(0, nodes[-1], 9) for nodes in (result.x, result.y))
    x, y = (result.cells.x, result.cells.y) if result.cells else lattice
    return (x[1:] + x[:-1])[None] / 2, (y[1:] + y[:-1])[:, None] / 2


def assert_same_constants(found, stored):
    for name, value in stored["constants"].items():
        deviation = stored["constants_std"][name]
        assert found["constants"][name] == pytest.approx(value, abs=FRACTION * deviation)
        if stored["diagnosis"]:  # that release left the model's error out of the bars
            deviation = stored["errors"][name] * value / (1 - stored["errors"][name])
        assert found["constants_std"][name] == pytest.approx(deviation, rel=0.25)
    for sensor, terms in stored["instrument"].get("main", {}).items():
        for term in (term for term in terms if f"{term}_std" in terms):
            expected = pytest.approx(terms[term], abs=FRACTION * terms[f"{term}_std"])
            assert found["instrument"]["main"][sensor][term] == expected


def assert_same_fields(found, stored):
    """`lm` gives a field no error bars, so its error against the truth stands for them."""
    places = centres(stored)
    for name in ("k11", "k22"):
        expected = stored.field_at(name, *places)
        if stored.k11_std is None:
            deviation = stored.summary["errors"]["k"] * expected
        else:
            deviation = stored.field_at(f"{name}_std", *places)
            ratios = found.field_at(f"{name}_std", *places) / deviation
            assert np.median(ratios) == pytest.approx(1, abs=0.25)
        gaps = (found.field_at(name, *places) - expected) / deviation
        assert np.sqrt(np.mean(gaps**2)) < FRACTION


def assert_same_answer(found, stored):
    for key in ("succeeded", "trusted", "unknowns", "method"):
        assert found.summary.get(key) == stored.summary.get(key)
    assert found.summary["misfit"] == pytest.approx(stored.summary["misfit"], rel=0.05)
    causes = [[entry["cause"] for entry in each.summary["diagnosis"]] for each in (found, stored)]
    assert causes[0] == causes[1]
    assert_same_constants(found.summary, stored.summary)
    if not stored.summary["constants"]:
        assert_same_fields(found, stored)
    if stored.theta:
        angles = np.interp(stored.theta.t, found.theta.t, found.theta.value)
        assert (np.abs(angles - stored.theta.value) < FRACTION * stored.theta.std).all()


def resumed(run, folder, checkpoint):
    """The result of resuming, and the checkpoint's arrays."""
    (again := folder / "again").mkdir()
    path = shutil.copy(folder / f"checkpoint-{checkpoint}.npz", again / "checkpoint.npz")
    with np.load(path) as archive:
        state = dict(archive)
    result = run(parcpm.load(folder / "case.toml"), checkpoint=again, resume=True, progress=True)
    return result, state


@pytest.mark.parametrize(
    ("sample", "checkpoint"),
    [
        ("constants", "refined"),  # just after its steps were refined
        slow("constants", "reweighted"),  # after its noise was found to be correlated
        ("diagnosed", "coarse"),  # with a coarse JᵀJ to be used again
        ("lm", "levels"),  # the last iterate with a uniform field
        ("lm", "field"),  # the next one
        ("bayes", "prior"),  # the first with a learnt prior
        ("sharp-rod", "unsplit"),  # before its cells are split
        ("sharp-rod", "split"),  # just after
        ("sharp-plate", "cells"),  # on stated cells
    ],
)
def test_an_inversion_resumes_to_the_stored_answer(sample, checkpoint, samples):
    found, state = resumed(parcpm.invert, samples / sample, checkpoint)
    for name in ("seconds", "misfit"):
        before = state[f"state/history/{name}"]
        np.testing.assert_array_equal(found.history[name][: len(before)], before)
    # A fit recovers from a misread state too, but only by way of a worse one.
    assert found.history["misfit"][len(before) - 1 :].max() < 1.1 * before[-1]
    assert_same_answer(found, parcpm.open_result(samples / sample / "out"))


@pytest.mark.parametrize("checkpoint", ["mesh", "steps"])
def test_a_simulation_resumes_in_mid_refinement(checkpoint, samples, capfd):
    """One was stopped in the second experiment on its second mesh, and one on its second steps."""
    found, _ = resumed(parcpm.forward, samples / "forward", checkpoint)
    assert "resuming from" in capfd.readouterr().err
    assert_same_temperatures(found, parcpm.open_result(samples / "forward" / "out"))


def assert_same_temperatures(found, stored):
    """Each of the two runs may be off by the tolerance, and more so between its steps."""
    tolerance = tomllib.loads(stored.case)["solver"]["tolerance"]
    t, x = np.linspace(0, 0.2, 9)[:, None], np.linspace(0.05, 0.95, 10)
    for name, experiment in stored.experiments.items():
        ours, theirs = (each.temperature_at(t, x, experiment=name) for each in (found, stored))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=3 * tolerance * np.ptp(experiment.u))


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES)
def test_the_commands_draw_a_result_and_replace_it_with_the_same_answer(sample, samples):
    folder, simulated = samples / sample, sample == "forward"
    stored = parcpm.open_result(folder / "out")
    execute(*PARCPM, "plot", folder / "out")
    assert (folder / "out" / "report.png").read_bytes().startswith(b"\x89PNG")
    words = ["forward" if simulated else "invert", folder / "case.toml", "-o", folder / "out"]
    execute(*PARCPM, *words, "--no-plot", expect=[0 if stored.summary.get("succeeded", 1) else 3])
    found = parcpm.open_result(folder / "out")
    assert found.summary["seconds"] != stored.summary["seconds"]
    (assert_same_temperatures if simulated else assert_same_answer)(found, stored)


def decay(t, x, T, u, z):
    """A rod of length 1 and conductivity z, at T + u cos(pi x) at first, loses heat to air at T."""
    return T + u * np.exp(-(z * np.pi**2 + 0.5) * t) * np.cos(np.pi * x)


def decaying(shape, constants, **tables):
    """That rod, or a plate, or a cylinder along its axis."""
    along = "y" if shape == "cylinder" else "x"
    experiment = {"initial": f"T + u*cos(pi*{along})", "loss": {"h": 0.5, "value": "T"}}
    return parcpm.Case(
        constants=constants,
        mesh={"shape": shape, "n": 10},
        time={"end": 0.5, "steps": 50},
        material={"k": "z"},
        experiment=experiment | tables.pop("experiment", {}),
        **tables,
    )


NAMED = {"T": 20.0, "u": 3.0, "z": 0.2}


@pytest.mark.parametrize("shape", ["rod", "plate", "cylinder"])
def test_given_constants_may_be_called_t_u_and_z(shape):
    result = parcpm.forward(decaying(shape, NAMED))
    found = result.experiments["main"]
    place = result.y[:, None] if shape == "cylinder" else result.x
    assert np.abs(found.u - decay(found.t[:, None, None], place, **NAMED)).max() < 2e-3


@pytest.mark.parametrize("shape", ["rod", "plate", "cylinder"])
def test_unknown_constants_may_be_called_t_u_and_z(shape):
    t, places = np.linspace(0.05, 0.5, 10), np.array([0.1, 0.4, 0.8])
    sensors = {"rod": [[p] for p in places], "plate": [[p, 0.5] for p in places]}
    sensors["cylinder"] = [[0.5, p] for p in places]
    readings = t, decay(t[:, None], places, **NAMED)
    case = decaying(
        shape,
        {"T": 19.0, "u": 2.0, "z": 0.3},
        experiment={"sensors": sensors[shape], "readings": readings, "noise": 0.01},
        inverse={"unknowns": list(NAMED)},
    )
    assert parcpm.invert(case).summary["constants"] == pytest.approx(NAMED, rel=2e-3)


@pytest.mark.parametrize("name", NAMED)
def test_such_a_constant_is_a_constant_in_every_formula(name):
    def temperatures(c):
        case = parcpm.Case(
            constants={c: 0.7},
            mesh={"size": [f"2*{c}", 1.0], "n": 4, "breaks": {"x": [c]}},
            time={"end": 0.5, "steps": 5},
            material={"k11": f"1 + {c}", "k22": f"{c}*(1 + x)", "theta": c, "capacity": f"2*{c}"},
            experiment={
                "initial": f"{c}*x",
                "source": f"{c}**2*(x < {c})",
                "loss": {"h": c, "value": f"3*{c}"},
                "left": {"type": "robin", "h": f"{c}**3", "value": c},
                "right": {"type": "flux", "value": f"{c}*t"},
                "top": {"type": "dirichlet", "value": f"{c}*x"},
                "sensors": {"a": [f"{c}/2", c]},
            },
        )
        return parcpm.forward(case).experiments["main"].sensors.model

    np.testing.assert_allclose(temperatures(name), temperatures("plain"), rtol=1e-10)
