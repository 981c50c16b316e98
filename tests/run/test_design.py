"""`design` against a search of its own on a closed form, and against the inversions that follow."""

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.commands import PARCPM, execute, rows_of
from support.discs import disc_tables
from support.plates import turning_plate
from support.rigs import rigs

import parcpm

HEATER = REFERENCE_CASES / "heater" / "case.toml"


def heater_information(x, y):
    """[place, 2, 2]: JᵀJ for the logarithms of k and the loss, from the plate's cosine series."""
    t, waves = np.arange(1.0, 241), [np.arange(60) * np.pi / size for size in (0.1, 0.06)]
    lines = [
        np.r_[b - a, 2 * (np.sin(w[1:] * b) - np.sin(w[1:] * a)) / w[1:]]
        / size
        * np.cos(np.outer(p, w))
        for w, p, (a, b), size in zip(
            waves, (x, y), [(0.03, 0.05), (0.025, 0.035)], (0.1, 0.06), strict=True
        )
    ]
    shapes = (lines[0][:, :, None] * lines[1][:, None]).reshape(len(x), -1)

    def modes(k, loss):
        rates = (k * np.add.outer(waves[0] ** 2, waves[1] ** 2).ravel() + loss) / 3.9e6
        on, off = (np.exp(-np.outer(np.maximum(t - start, 0), rates)) for start in (5, 65))
        return 6e6 / 3.9e6 * (off - on) / rates

    steps = 1 + 1e-4 * np.eye(2)
    slopes = [(modes(*step * [15.2, 18e3]) - modes(*[15.2, 18e3] / step)) / 2e-4 for step in steps]
    jacobian = np.array(slopes) @ shapes.T / 0.02
    return np.einsum("itp,jtp->pij", jacobian, jacobian)


def criterion(matrices):
    return np.trace(np.linalg.inv(matrices), axis1=-2, axis2=-1)


@pytest.mark.slow
def test_the_heater_does_as_well_as_a_greedy_search(tmp_path):
    done = execute(*PARCPM, "design", HEATER, "--sensors", 4, "--spacing", 0.005, "-o", tmp_path)
    places = np.array([[float(row[v]) for v in "xy"] for row in rows_of(tmp_path / "sensors.csv")])
    distances = np.linalg.norm(places - places[:, None], axis=2)[np.triu_indices(4, 1)]
    assert distances.min() >= 0.005 and (tmp_path / "design.png").exists()
    x, y = (each.ravel() for each in np.meshgrid(np.linspace(0, 0.1, 81), np.linspace(0, 0.06, 49)))
    candidates, total, free = heater_information(x, y), 0, np.ones(len(x), bool)
    for _ in range(4):
        best = np.where(free, criterion(total + candidates + 1e-6 * np.eye(2)), np.inf).argmin()
        total, free = total + candidates[best], free & (np.hypot(x - x[best], y - y[best]) >= 0.005)
    ours = heater_information(*places.T).sum(axis=0)
    assert criterion(ours) < 1.02 * criterion(total)
    assert f"k0 = 15.2000 +/- {15.2 * np.linalg.inv(ours)[0, 0] ** 0.5:.2g}" in done.stdout
    assert parcpm.load(tmp_path / "case.toml")._setup.experiments[0].planned_times.size == 240


@pytest.mark.slow
def test_the_errors_to_expect_are_those_of_the_inversion():
    tables = rigs.rod(0)
    changes = {"experiment.uncertain": {"offset": 0.3, "position": 1e-3, "lag": 1.0}}
    changes |= {"constants.c": 1, "uncertain.c": 2e-3, "truth.c": 1, "experiment.lag": 5.0}
    changes |= {"material.capacity": f"c*{tables['material']['capacity']}"}
    found = parcpm.design(parcpm.Case(**tables).replace(changes), 3, 0.02, where="x > 0.015")
    assert min(found.sensors.values())[0] > 0.015
    summary = parcpm.invert(parcpm.synth(found.case)).summary
    assert found.constants_std == pytest.approx(summary["constants_std"], rel=0.15)


@pytest.mark.slow
def test_a_field_gets_sensors_that_beat_a_cluster():
    case = parcpm.Case(**turning_plate(8, 12, unknowns=["k11"])).replace({"experiment.noise": 0.01})
    spread, huddled = (parcpm.design(case, 4, where=where) for where in (None, "x + y < 0.15"))
    assert spread.relative_std["k11"] < 0.8 * huddled.relative_std["k11"]
    assert "%" in str(spread) and 0 < np.nanmax(spread.gain) < 0.5


@pytest.mark.slow
def test_a_cylinder_gets_them_on_its_surface(tmp_path):
    case = parcpm.Case(**disc_tables(noise=0.01, times=20, spot=0.05, window=[0.1, 1]))
    found = parcpm.design(case, 3, 0.2, folder=tmp_path)
    assert all(x == 1 or y in (0, 0.5) for x, y in found.sensors.values())
    assert found.case._setup.experiments[0].layout.names == ("s1", "s2", "s3")
    parcpm.design(case, 2, folder=tmp_path, plot=False)  # its own files may be replaced
    (tmp_path / "sensors.csv").write_text("name,x,y\nmine,0,0\n")
    with pytest.raises(parcpm.InputError, match="did not write"):
        parcpm.design(case, 2, folder=tmp_path)


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({}, {"sensors": 0}, "0 cannot be placed"),
        ({}, {"sensors": 2.5}, "whole number"),
        ({}, {"spacing": float("nan")}, "not a distance"),
        ({}, {"spacing": 5}, "only 1 of 2 sensors find room"),
        ({}, {"where": "x > 1"}, "holds nowhere"),
        ({}, {"where": "t > 1"}, "unknown name"),
        ({"inverse": None}, {}, r"no \[inverse\]"),
        ({"experiment.noise": [1] * 6}, {}, "noise: is given for the present sensors"),
        ({"experiment.noise": None, "experiment.readings": None}, {}, "noise: missing"),
    ],
)
def test_refusals(changes, arguments, words):
    with pytest.raises(parcpm.InputError, match=words):
        parcpm.design(parcpm.Case(**rigs.rod(0)).replace(changes), **{"sensors": 2} | arguments)
