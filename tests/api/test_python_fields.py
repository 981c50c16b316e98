"""Python functions whose parameters are constants."""

import numpy as np
import pytest

import parcpm

TRUTH = {"k0": 40.0, "width": 0.015, "off": 43.3}


def rod(k, source, **changes):
    return parcpm.Case(
        constants={"k0": 30.0, "width": 0.02, "off": 50.0},
        mesh={"shape": "rod", "size": 0.1},
        time={"end": 100},
        material={"k": k, "capacity": 4e6},
        experiment={"initial": 20, "source": source, "sensors": [0.01, 0.03, 0.06], "noise": 0.01},
        **{"inverse": {"unknowns": list(TRUTH)}, "truth": TRUTH} | changes,
    )


@pytest.mark.slow
def test_they_are_fitted_as_in_a_formula():
    def source(x, t, width, off):
        return 1e6 * np.exp(-(((x - 0.03) / width) ** 2)) * (t < off)

    case = parcpm.synth(rod("k0*(1 + 2*x)", "1e6*exp(-((x - 0.03)/width)**2)*(t < off)"))
    changes = {"material.k": lambda x, k0: k0 * (1 + 2 * x), "experiment.source": source}
    expected, found = (parcpm.invert(each).summary for each in (case, case.replace(changes)))
    assert found["trusted"]
    assert found["constants_std"] == pytest.approx(expected["constants_std"], rel=0.1)
    for name, std in found["constants_std"].items():
        assert abs(found["constants"][name] - expected["constants"][name]) < 0.5 * std
        assert abs(found["constants"][name] - TRUTH[name]) < 3.5 * std


def test_a_parameter_with_a_default_keeps_it():
    result = parcpm.forward(rod(lambda k0=7.0: k0, 0, inverse=None))
    assert (result.k11 == 7).all()
    assert (parcpm.forward(rod(lambda k0: k0, 0, inverse=None)).k11 == 30).all()


def test_an_edge_that_cannot_be_followed_is_refused():
    case = parcpm.Case(
        constants={"radius": 0.3},
        mesh={"n": 6},
        time={"end": 1, "steps": 4},
        material={"k": 1},
        experiment={
            "initial": 0,
            "source": lambda x, y, radius: (1 + radius) * (x**2 + y**2 < radius**2),
            "sensors": [[0.1, 0.1]],
            "readings": ([0.5, 1.0], [[0.1], [0.2]]),
            "noise": 0.1,
        },
        inverse={"unknowns": ["radius"]},
    )
    with pytest.raises(parcpm.InputError, match="radius moves a curved or moving edge"):
        parcpm.invert(case)
