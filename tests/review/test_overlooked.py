"""Cases that leave out some physics: what is named, what its lines give, and the error bars."""

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.rigs import causes, in_standard_errors, rigs, summary_of

import parcpm
from parcpm._case.document import parse_override
from parcpm._output.outcome import verdict

TRUE_K = {"temperature": 110.0, "radiation": 110.0, "lag": 110.0, "thickness": 15.2}


def pasted(case, entry):
    return parcpm.invert(case.replace(dict(map(parse_override, entry["lines"])))).summary


def holds(summary, k):
    return abs(summary["constants"]["k0"] - k) < 4 * summary["constants_std"]["k0"]


def overlooked(cause):
    return parcpm.load(REFERENCE_CASES / "overlooked" / cause / "case.toml")


@pytest.mark.parametrize("cause", TRUE_K)
def test_the_cause_is_named_and_the_bars_hold_the_truth(cause):
    summary, k = parcpm.invert(overlooked(cause)).summary, TRUE_K[cause]
    assert causes(summary) == [cause] and not summary["trusted"] and holds(summary, k)
    error = abs(summary["constants"]["k0"] - k)
    assert abs(summary["diagnosis"][0]["constants"]["k0"] - k) < 0.2 * error
    budget = summary["budget"]["k0"]
    assert budget["model"] == pytest.approx(error, rel=0.2)
    assert np.linalg.norm([*budget.values()]) == pytest.approx(summary["constants_std"]["k0"])


@pytest.mark.slow
@pytest.mark.parametrize("cause", TRUE_K)
def test_the_lines_mend_the_case(cause):
    after = pasted(case := overlooked(cause), parcpm.invert(case).summary["diagnosis"][0])
    assert after["trusted"] and holds(after, TRUE_K[cause])
    assert after["constants"]["k0"] == pytest.approx(TRUE_K[cause], rel=1e-3)
    assert after["budget"]["k0"]["model"] == 0


def test_the_words_say_how_much_it_matters():
    grave, slight = parcpm.invert(overlooked("lag")).summary, summary_of(rigs.rod(1, late=2))
    assert "%, which is grave" in verdict(grave)[-1] and "    experiment.lag" in str(verdict(grave))
    assert not slight["trusted"] and "grave" not in verdict(slight)[-1]
    assert verdict(slight)[-1].startswith("What the model lacks could move k0 by 0.")


def test_power_and_capacity_are_named_together():
    changes = {"constants.flux": 0.92 * rigs.ROD["flux"], "inverse.unknowns": ["k0", "loss"]}
    case = parcpm.Case(**rigs.rod(0)).replace(changes)
    summary = parcpm.invert(case).summary
    power, capacity = summary["diagnosis"]
    assert causes(summary) == ["power", "capacity"] == [*capacity["alike"], *power["alike"]]
    assert 0.8 < power["share"] + capacity["share"] <= 1 and holds(summary, rigs.ROD["k0"])
    after = pasted(case, power)
    assert after["trusted"] and after["constants"]["efficiency"] == pytest.approx(1 / 0.92, 2e-3)


def test_the_cause_of_one_experiment_is_not_laid_on_another():
    tables, other = rigs.rod(1, late=8), rigs.rod(2)["experiment"]
    tables["experiment"] = [other | {"name": "a"}, tables["experiment"] | {"name": "run 2.b"}]
    found = summary_of(tables)["diagnosis"]
    assert [(each["cause"], each["experiment"]) for each in found] == [("clock", "run 2.b")]


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_a_residual_that_repeats_with_the_heating_is_not_noise(shift):
    tables = overlooked("lag")._setup.experiments[0].readings
    readings = (tables.t[:-2] + shift, tables.values[:-2])
    case = overlooked("lag").replace({"experiment.noise": None, "experiment.readings": readings})
    summary = parcpm.invert(case).summary
    assert causes(summary)[0] == "lag" and "noise" not in causes(summary)
    assert summary["noise"]["main"] < 0.03 and not summary["trusted"] and holds(summary, 110)


def test_where_nothing_explains_it_nothing_is_advised():
    tables = rigs.plate(0)
    source = tables["experiment"]["source"].replace("0.004", "0.005")
    summary = summary_of(tables, {"experiment.source": source})
    last = summary["diagnosis"][-1]
    assert last["cause"] == "model" and last["lines"] == [] and "noise" not in causes(summary)
    assert sum(each["share"] for each in summary["diagnosis"]) <= 1
    along, across, _ = in_standard_errors(summary, tables["truth"])  # a wider spot's peak is lower
    assert max(abs(along), abs(across)) < 4


def test_a_hot_board_with_a_constant_conductivity(shared):
    changes = {"material.k": "k260", "inverse.unknowns": ["k260", "h"]}
    summary = parcpm.invert(parcpm.load(shared / "cases/kaowool/case.toml", changes)).summary
    assert causes(summary)[0] == "temperature" and not summary["trusted"]


def logged(tmp_path, tables, noise):
    tables = rigs.with_log(tables, tmp_path / "log.csv")
    return summary_of(tables, {f"experiment.{end}.value.noise": noise for end in ("left", "right")})


def test_the_noise_of_a_log_is_found_or_stated(tmp_path):
    tables = rigs.logged_ends(0)
    found, stated, exact = (logged(tmp_path, tables, noise) for noise in (None, 0.05, 0))
    assert found["trusted"] and exact["budget"]["k0"]["inputs"] == 0
    assert found["budget"]["k0"]["inputs"] == pytest.approx(stated["budget"]["k0"]["inputs"], 0.15)
    assert stated["budget"]["k0"]["inputs"] > 2 * stated["budget"]["k0"]["noise"]


@pytest.mark.slow
def test_the_budget_of_a_log_against_differences_by_each_row(tmp_path):
    def run(row, column, change):
        tables = rigs.logged_ends(0, sensors=4, every=150)
        tables["experiment"]["readings"][1][row, column] += change
        tables["experiment"]["noise"] = 1.0
        tables["mesh"]["n"], tables["time"]["steps"] = 12, 120
        return logged(tmp_path, tables | {"solver": {"verify": False}}, 0.05)

    def slope(*cell):
        return (run(*cell, 0.05)["constants"]["k0"] - run(*cell, -0.05)["constants"]["k0"]) / 2

    slopes = [slope(row, column) for row in range(13) for column in (0, -1)]
    assert run(0, 0, 0)["budget"]["k0"]["inputs"] == pytest.approx(np.linalg.norm(slopes), rel=0.15)


@pytest.mark.slow
def test_k_between_logged_ends_scatters_by_its_standard_error(tmp_path):
    summaries = [logged(tmp_path, rigs.logged_ends(seed), None) for seed in range(30)]
    errors = [in_standard_errors(each, rigs.ROD)[0] for each in summaries]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3
