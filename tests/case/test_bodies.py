"""A plate's faces, a rod's surface and a tube's bore, and what tables and pictures take."""

import numpy as np
import pytest
from scipy.special import j0, j1, y0, y1
from support import REFERENCE_CASES
from support.closed_forms import roots_of
from support.plates import relative
from support.rigs import in_standard_errors
from support.small_cases import build, sample

import parcpm

AIR = {"type": "robin", "h": 0.3, "value": 0.5}


def sheet(**changes):
    return parcpm.Case(
        constants={"d": 0.02},
        units={"temperature": "C"},
        mesh={"size": [1.0, 0.6], "thickness": "d"},
        time={"end": 0.2},
        material={"k": 2.0},
        experiment={
            "initial": 1.0,
            "front": AIR | {"flux": "2*(0.2 < x < 0.5)*(t < 0.1)"},
            "back": {"type": "flux", "value": "y*t"},
            "sensors": [[0.1, 0.1], [0.8, 0.4]],
        },
        solver={"tolerance": 1e-3},
    ).replace(changes)


def last_readings(case):
    return parcpm.forward(case).experiments["main"].sensors.model[-1]


def test_faces_are_a_source_and_a_loss_per_volume():
    faces = sheet(**{"experiment.front.emissivity": 0.01})
    source = "(2*(0.2 < x < 0.5)*(t < 0.1) + y*t)/d"
    loss = {"h": "0.3/d", "emissivity": "0.01/d", "value": 0.5}
    changes = {"experiment.front": None, "experiment.back": None, "mesh.thickness": None}
    plain = sheet(**changes, **{"experiment.source": source, "experiment.loss": loss})
    assert relative(last_readings(faces), last_readings(plain)) < 1e-9


@pytest.mark.parametrize("size", [[1.0, 0.6], [1.0, 0.6, 0.02]])
def test_a_shape_and_a_size_make_the_plate_a_block(size):
    block = sheet(**{"mesh.shape": "block", "mesh.size": size, "solver.tolerance": 0.01})
    assert relative(last_readings(block), last_readings(sheet())) < 3e-3
    assert "lie on the front" in block._setup.notes[0]


def test_a_rod_cools_through_its_surface():
    case = parcpm.Case(
        mesh={"shape": "rod", "diameter": 0.5},
        time={"end": 1.0},
        material={"k": 1.0, "capacity": 2.0},
        experiment={"initial": 3.0, "surface": AIR | {"flux": 0.6}, "sensors": [0.4]},
    )
    assert last_readings(case)[0] == pytest.approx(2.5 + 0.5 * np.exp(-0.3 * 8 / 2), abs=1e-4)


def test_the_reference_heater_in_its_own_units():
    plain = parcpm.load(REFERENCE_CASES / "heater" / "case.toml")
    air = {"type": "robin", "h": "loss*0.001/2", "value": 21}
    heater = {"flux": "6e3*(0.03 < x < 0.05)*(0.025 < y < 0.035)*(5 < t < 65)"}
    changes = {"experiment.source": None, "experiment.loss": None, "mesh.thickness": 0.001}
    faces = plain.replace(changes | {"experiment.front": air | heater, "experiment.back": air})
    found, expected = (parcpm.invert(case).summary for case in (faces, plain))
    for key in ("constants", "constants_std"):
        assert found[key] == pytest.approx(expected[key], rel=1e-6)


def tube(r, t, inner, outer, k, flux):
    """Of unit capacity: heated through its bore from t = 0, and held at 0 outside."""

    def shape(wave, r):
        return j0(wave * r) * y1(wave * inner) - y0(wave * r) * j1(wave * inner)

    waves = roots_of(lambda wave: shape(wave, outer), 300 / (outer - inner), 6000)[:, None]
    slope = j1(waves * outer) * y1(waves * inner) - y1(waves * outer) * j1(waves * inner)
    norms = (outer**2 * slope**2 - inner**2 * shape(waves, inner) ** 2) / 2
    modes = shape(waves, inner) * shape(waves, r) / (waves**2 * norms)
    return flux * inner / k * (np.log(outer / r) - np.exp(-k * np.outer(t, waves**2)) @ modes)


def tube_case(inner, outer, places):
    return parcpm.Case(
        constants={"k0": 0.5, "bore": inner},
        mesh={"shape": "cylinder", "size": [outer, 1.0], "inner": "bore"},
        time={"end": (outer - inner) ** 2},
        material={"k": "k0"},
        experiment={
            "initial": 0,
            "left": {"type": "flux", "value": 3.0},
            "right": {"type": "dirichlet", "value": 0},
            "sensors": [[r, 0.5] for r in places],
        },
    )


@pytest.mark.parametrize(("inner", "outer"), [(0.3, 1.0), (0.002, 1.0), (9.9, 10.0)])
def test_a_tube_heated_through_its_bore(inner, outer, tmp_path):
    places = inner + (outer - inner) * np.array([0, 0.1, 0.6])
    result = parcpm.forward(tube_case(inner, outer, places))
    series = result.experiments["main"].sensors
    exact = tube(places, series.t[1:], inner, outer, 0.5, 3.0)
    late = series.t[1:] > 2e-3 * series.t[-1]
    assert np.abs(series.model[1:] - exact)[late].max() < 1.5e-4 * exact.max()
    assert result.x[0] == inner and result.y.size == 3
    assert result.temperature_at(series.t[-1], places[1], 0.2) == pytest.approx(exact[-1, 1], 1e-3)
    with pytest.raises(parcpm.InputError, match="outside the result"):
        result.temperature_at(0, inner / 2, 0)
    result.save(tmp_path, plot=inner > 1)
    later = tube_case(inner, outer, places).replace({"experiment.initial": {"file": str(tmp_path)}})
    start = parcpm.forward(later.replace({"solver.tolerance": 0.1})).experiments["main"].sensors
    assert start.model[0] == pytest.approx(series.model[-1])


def test_a_tubes_loads_keep_their_heat():
    """The source has no value in the bore."""
    changes = {"experiment.right": None, "experiment.left.value": "3*(t < 0.5)"}
    changes |= {"experiment.source": "(1.3 < x < 1.5)*(t < 0.5)/sqrt(x*x - 1)"}
    case = tube_case(1.1, 2.0, [1.5]).replace(changes | {"material.k": 200, "time.end": 1})
    heat = 0.5 * (3 * 1.1 + np.sqrt(1.5**2 - 1) - np.sqrt(1.3**2 - 1))
    assert last_readings(case)[0] == pytest.approx(heat / ((2.0**2 - 1.1**2) / 2), rel=1e-6)


@pytest.mark.parametrize("inverse", [["k0", "bore"], ["k"], ["wall"]])
def test_a_tube_is_inverted(inverse):
    places, t = np.linspace(2.05, 2.9, 8), np.arange(1, 61) / 60
    values = tube(places, t, 2.0, 3.0, 0.8, 3.0) + np.random.default_rng(0).normal(
        0, 0.003, (60, 8)
    )
    changes = {"experiment.readings": (t, values), "experiment.noise": 0.003, "time.end": 1}
    changes |= {"inverse": {"unknowns": inverse, "method": "bayes"}}
    if inverse == ["wall"]:
        changes |= {"functions.wall": {"of": "x", "value": 0.5}, "material.k": "wall"}
    result = parcpm.invert(
        tube_case(1.9 if "bore" in inverse else 2.0, 3.0, places).replace(changes)
    )
    assert result.summary["trusted"]
    if "bore" in inverse:
        assert np.abs(in_standard_errors(result.summary, {"k0": 0.8, "bore": 2.0})).max() < 3
    else:
        where = {"x": places} | ({"y": 0.5} if inverse == ["k"] else {})
        assert result.function_at(inverse[0], **where) == pytest.approx(0.8, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh.thickness": None}, "front: a plate has this side once its thickness is known"),
        ({"mesh.thickness": 0}, "thickness: should be greater than 0"),
        ({"mesh.thickness": "x"}, "may not depend on x"),
        ({"mesh.diameter": 1}, 'diameter: is for mesh.shape = "rod"'),
        ({"mesh.inner": 0.1}, 'inner: is for mesh.shape = "cylinder"'),
        ({"mesh": {"shape": "cylinder", "inner": 1.0}}, "inner: is 1; the bore"),
        ({"mesh": {"shape": "cylinder", "inner": 0.5, "breaks": {"x": 0.2}}}, "from 0.5 to 1"),
        ({"mesh.shape": "block", "mesh.size": [1, 1, 1]}, "is not the block's depth"),
        ({"experiment.surface": AIR}, "has only the sides left, right, bottom, top, front, back"),
        ({"experiment.back": {"type": "dirichlet", "value": 1}}, "would hold the whole plate"),
        (
            {
                "mesh": {"shape": "cylinder", "inner": 0.5},
                "experiment": {"initial": 0, "sensors": [[0.2, 0]]},
            },
            r"outside the cylinder \[0.5, 1\]",
        ),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(parcpm.InputError, match=words):
        sheet(**changes)


def logged(tmp_path, rows, **options):
    (tmp_path / "log.csv").write_text("t,v\n" + "".join(f"{t},{v}\n" for t, v in rows))
    changes = {"time.end": 10, "constants.g": 3, "experiment.source": {"file": "log.csv"} | options}
    return build(changes, tmp_path).experiments[0].source


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"offset": -1}, 6),
        ({"offset": -1, "scale": "g*x"}, 9.5),
        ({"rest": -1}, 5),
        ({"rest": [-3, -2], "scale": 2, "offset": 9}, 12),
    ],
)
def test_a_table_takes_rest_and_offset_as_readings_do(tmp_path, options, expected):
    field = logged(tmp_path, [(-2, 1), (-1, 3), (0, 2), (10, 12)], **options)
    assert sample(field, t=5, g=3).item() == pytest.approx(expected)
    values = {"t": 5, "g": 3, "x": 0.5}
    products = [np.prod([f(values) for f in pair if f]) for pair in field.terms()]
    assert sum(products) == pytest.approx(expected)


def test_a_table_that_starts_late_is_held_if_that_is_asked_for(tmp_path):
    rows = [(t, t) for t in range(4, 11)]
    with pytest.raises(parcpm.InputError, match="set hold = true"):
        logged(tmp_path, rows)
    assert sample(logged(tmp_path, rows, hold=True), t=1).item() == 4
    with pytest.raises(parcpm.InputError, match=r"check the unit$"):
        logged(tmp_path, rows[:3], hold=True)


def test_a_rods_extent_takes_two_numbers():
    frames = {"files": np.ones((2, 3, 40)) * [[[1]], [[2]]], "rate": 1, "extent": [0.2, 1.2]}
    tables = {"mesh": {"shape": "rod"}, "time": {"end": 1}, "material": {"k": 1}}
    setup = parcpm.Case(**tables, experiment={"initial": 0, "frames": frames, "noise": 1})._setup
    assert setup.experiments[0].readings.values.shape == (2, 3, 32)
    assert setup.experiments[0].layout.x[0] == pytest.approx(0.2125)
    assert not any("wide" in note for note in setup.notes)
