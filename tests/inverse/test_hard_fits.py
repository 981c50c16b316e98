"""Fits that could explain their readings with the wrong thing."""

import numpy as np
import pytest
from scipy.special import erfc
from support.hard_cases import bath, jointed, second_example
from support.rigs import causes, galerkin, in_standard_errors

import parcpm


@pytest.mark.parametrize(("method", "most"), [("lm", (0.0675, 0.142)), ("bayes", (0.0058, 0.0134))])
@pytest.mark.slow
def test_the_second_example_is_solved_on_its_ten_steps(method, most):
    """The limits are the errors of release 0.1.0."""
    summary = parcpm.invert(second_example(method=method)).summary
    assert summary["succeeded"]
    assert summary["errors"]["k11"] < most[0] and summary["errors"]["k22"] < most[1]


@pytest.mark.parametrize("method", ["lm", "bayes"])
@pytest.mark.slow
def test_a_field_is_not_bent_to_explain_the_error_of_the_steps(method):
    summary = parcpm.invert(second_example(5, 0.001, method=method)).summary
    assert summary["discretisation"]["error_to_noise"]["steps"] > 1
    assert not summary["succeeded"] and "the steps accounts for that" in summary["reason"]
    assert summary["iterations"] < 12 and summary["errors"]["k22"] < 0.15


@pytest.mark.slow
def test_a_mesh_that_is_fine_enough_is_not_blamed_for_the_misfit():
    case = parcpm.example("joint").replace({"experiment.noise": 0.017})
    misfit = parcpm.invert(case).summary["misfit"]
    summary = parcpm.invert(case.replace({"inverse.tau": misfit * (1 - 1e-6)})).summary
    assert not summary["succeeded"] and "does not explain" in summary["reason"]


def test_a_fit_damps_stated_steps_that_ring():
    t, x = np.linspace(3, 30, 10), np.array([0.25, 0.5, 0.75])
    steady = np.interp(x, [0, 0.5, 1], [1, 10 / 11, 0])
    values = steady + np.random.default_rng(0).normal(0, 1e-3, (10, 3))
    changes = {"experiment.readings": (t, values), "experiment.noise": 1e-3}
    changes |= {"constants.ka": 30.0, "material.k": "where(x < 0.5, ka, 1)"}
    changes |= {"experiment.sensors": [[each, 0.5] for each in x], "inverse.unknowns": ["ka"]}
    summary = parcpm.invert(jointed().replace(changes)).summary
    assert summary["trusted"] and abs(in_standard_errors(summary, {"ka": 10.0})[0]) < 3


def rod(source, history, t, places, k=(15.0,), noise=0.02, profile=None, **tables):
    """Of 0.1 m, heated from 0.03 to 0.05, and with any second k beyond 0.09."""
    joint = (0, 0.09 if len(k) > 1 else np.inf)
    body = galerkin.Body((0.1, 0.1), [(each, each) for each in k], [3.9e6] * len(k), joint=joint)
    load = galerkin.Load(
        6e6, profiles=(profile or galerkin.Profile(0.03, 0.05), galerkin.Profile())
    )
    rise = galerkin.Solution(body, [(history, [load])], t[-1], [(x, 0) for x in places])(t)
    values = rise + np.random.default_rng(0).normal(0, noise, rise.shape)
    return parcpm.Case(
        **{
            "constants": {"k0": 25.0},
            "mesh": {"shape": "rod", "size": [0.1]},
            "time": {"end": float(t[-1])},
            "material": {"k": "k0", "capacity": 3.9e6},
            "inverse": {"unknowns": ["k0"]},
        }
        | tables,
        experiment={
            "initial": 0,
            "source": source,
            "sensors": places,
            "readings": (t, values),
            "noise": noise,
        },
    )


@pytest.mark.parametrize("cycles", [300, pytest.param(2400, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_readings_in_step_with_a_relay(cycles):
    """Every reading meets the ripple in the same phase, which steps that pass over it never see."""
    period = 600 / cycles
    times = np.repeat(np.arange(2 * cycles) * period / 2, 2)
    relay = galerkin.History(times, np.tile([0, 1, 1, 0], cycles))
    source = f"6e6*(0.03 < x < 0.05)*(sin(2*pi*t/{period}) > 0)"
    case = rod(source, relay, np.linspace(4, 600, 150), [0.04, 0.055], noise=0.1)
    summary = parcpm.invert(case).summary
    assert summary["trusted"] and abs(in_standard_errors(summary, {"k0": 15.0})[0]) < 3


def test_a_relay_beyond_the_limit_is_not_trusted():
    source = "12e6*(0.03 < x < 0.05)*(sin(2*pi*t/0.001) > 0)"
    summary = parcpm.invert(rod(source, galerkin.History(), np.linspace(1, 30, 30), [0.04])).summary
    assert not summary["trusted"] and "too many to follow" in summary["warnings"][0]


HEATER, TIMES, NEAR = "6e6*(0.03 < x < 0.05)", np.linspace(0.5, 30, 60), [0.04, 0.05, 0.058]


@pytest.mark.parametrize(
    ("changes", "unseen"),
    [
        ({"material.k": "where(x < 0.09, k0, kb)", "constants.kb": 20.0}, "kb"),
        ({"experiment.right": {"type": "robin", "h": "h", "value": 0}, "constants.h": 50.0}, "h"),
    ],
)
@pytest.mark.slow
def test_a_constant_that_the_readings_cannot_see_is_named_and_held(changes, unseen):
    changes = changes | {"constants.c": 3e6, "material.capacity": "c"}
    case = rod(HEATER, galerkin.History(), TIMES, NEAR, k=(15.0, 5.0)).replace(changes)
    summary = parcpm.invert(case.replace({"inverse.unknowns": ["k0", "c", unseen]})).summary
    (warning,) = summary["warnings"]
    assert warning.startswith(f"{unseen} is not determined")
    assert summary["constants"][unseen] == pytest.approx(changes[f"constants.{unseen}"], rel=0.5)
    assert not (summary["constants_std"][unseen] or np.inf) < 3 * summary["constants"][unseen]
    assert summary["trusted"] and summary["iterations"] < 12 and not causes(summary)
    for name, truth in (("k0", 15.0), ("c", 3.9e6)):
        error = abs(summary["constants"][name] - truth)
        assert error < 3 * summary["constants_std"][name] < truth / 20


def test_fewer_readings_than_unknowns_are_not_trusted():
    changes = {"constants": {"k0": 25.0, "c": 3e6, "h": 100.0}, "material.capacity": "c"}
    changes |= {"experiment.loss": {"h": "h"}, "inverse.unknowns": ["k0", "c", "h"]}
    case = rod(HEATER, galerkin.History(), np.array([15.0, 30.0]), [0.05]).replace(changes)
    summary = parcpm.invert(case).summary
    assert summary["trusted"] is False
    assert any("fewer readings (2) than unknowns (3)" in text for text in summary["warnings"])


def spot(width):
    profile, source = galerkin.Profile(centre=0.04, width=0.004), "6e6*exp(-((x - 0.04)/w)**2)"
    tables = {"constants": {"k0": 15.0, "w": width}, "inverse": {"unknowns": ["w"]}}
    return rod(source, galerkin.History(), TIMES, NEAR, profile=profile, **tables)


def test_the_width_of_a_source_is_fitted_by_its_logarithm():
    """No step then changes it by more than a factor of exp(1.5), let alone its sign."""
    widths = []
    result = parcpm.invert(spot(1e-4), callback=lambda now: widths.append(now.constants["w"]))
    assert np.abs(np.diff(np.log(widths))).max() == pytest.approx(1.5)
    assert abs(in_standard_errors(result.summary, {"w": 0.004})[0]) < 3


def test_a_checkpoint_with_a_linear_width_resumes(tmp_path):
    """Release 0.2.0 stored the width over its first guess, and no `logarithmic`."""
    from parcpm._output.checkpoint import Checkpoints

    def as_released(self, state):
        state = {name: value for name, value in state.items() if name != "logarithmic"}
        write(self, state | {"point": np.exp(state["point"])})

    write, case = Checkpoints.write, spot(0.01)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoints, "write", as_released)
        stopped = parcpm.invert(case.replace({"inverse.max_iterations": 2}), checkpoint=tmp_path)
    resumed = parcpm.invert(case, checkpoint=tmp_path, resume=True)
    assert resumed.history["misfit"][3] < stopped.summary["misfit"]
    assert resumed.summary["constants"] == pytest.approx(parcpm.invert(case).summary["constants"])


def test_a_new_round_forgets_the_misfits_on_the_last_mesh():
    from types import SimpleNamespace

    from parcpm._inverse.optimiser.driver import Iterate, Memory
    from parcpm._run.state import Start

    fit = SimpleNamespace(point=0, unknowns=SimpleNamespace(degrees={}, units={}, spans={}))
    assert Start.after(Iterate(fit, (1.0,) * 7, Memory(since=2))).memory.since == 7


@pytest.mark.parametrize("seed", range(4))
def test_synth_draws_an_uncertain_h_of_zero_as_positive(seed):
    changes = {"constants": {"k0": 25.0, "h": 0.0, "q": 0.0}, "uncertain": {"h": 1e3, "q": 1e3}}
    changes |= {"experiment.loss": {"h": "h"}, "experiment.source": f"{HEATER} + q"}
    case = rod(HEATER, galerkin.History(), TIMES, NEAR, truth={"k0": 15.0}).replace(changes)
    draws = np.random.default_rng(seed).normal(0, 1e3, 2)
    truth = parcpm.synth(case, seed=seed)._tables["truth"]
    assert (truth["h"], truth["q"]) == (abs(draws[0]), draws[1])


def test_readings_at_the_very_start_of_a_bath_are_fitted():
    """The polynomial through a side that is already hot would ripple at every sensor."""
    t, x = np.linspace(0, 200, 41), np.array([0.0003, 0.005, 0.03])
    values = 20 + 40 * erfc(x / np.sqrt(4e-5 * t[:, None] + 1e-30))
    values += np.random.default_rng(0).normal(0, 0.005, values.shape)
    changes = {"constants.k0": 25.0, "material.k": "k0", "inverse.unknowns": ["k0"]}
    changes |= {"experiment.sensors": x.tolist(), "experiment.readings": (t, values)}
    result = parcpm.invert(bath().replace(changes | {"experiment.noise": 0.005}))
    assert result.summary["trusted"] and abs(in_standard_errors(result.summary, {"k0": 40})[0]) < 3
    run = result.experiments["main"]
    assert run.sensors.model[0] == pytest.approx(20) and run.u[0, 0, 0] == 60
