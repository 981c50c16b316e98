import dataclasses
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image
from support.commands import PARCPM, execute
from support.samples import forward, inversion

from parcpm import open_result
from parcpm._output.outcome import with_error
from parcpm._output.report import maps, panels

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Draw a result; return the picture's words and every text on the figure."""
    figures = []
    compose = panels.compose
    monkeypatch.setattr(panels, "compose", lambda *a: compose(*a) or figures.append(a[0]))

    def run(result):
        result.save(tmp_path)
        with Image.open(tmp_path / "report.png") as picture:
            pixels = np.asarray(picture.convert("L"))
            assert pixels.std() > 10
            edges = (pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1])
            assert np.concatenate(edges).min() == 255, "something runs off the page"
            texts = [text.get_text() for text in figures[-1].findobj(matplotlib.text.Text)]
            return picture.info["Description"], texts

    return run


def test_a_bayesian_report_has_every_panel(draw):
    words, texts = draw(inversion())
    for panel in ("Conductivity k₂₂", "Error of k₁₁", "95% band", "Support", "Principal axes"):
        assert panel in words
    for panel in ("Readings", "Misfit / noise", "normal matrix", "4.2 numbers", "angle"):
        assert panel in words
    assert {"not determined", "40.123 ± 0.032", "6.7e+07 (not determined)"} <= set(texts)
    assert "trusted" not in words
    assert "Where:" not in words


@pytest.mark.parametrize(("size", "filmed"), [((0.1, 0.004), False), ((1, 9), True)])
def test_a_poor_fit_shows_where_and_when_and_disowns_its_error_bars(draw, size, filmed):
    words, _ = draw(inversion(misfit=20, size=size, filmed=filmed))
    for part in ("Where: misfit", "When: misfit", "error bars cannot be trusted", "stalled"):
        assert part in words


def test_the_constants_correlation_is_shown(draw):
    result = inversion()
    assert "Correlation" not in draw(result)[0]
    rows = {"power": {"power": 1.0, "h": -0.874}, "h": {"power": -0.874, "h": 1.0}}
    result.summary["constants_correlation"] = rows
    words, texts = draw(result)
    assert "Correlation" in words and texts.count("-0.87") == 2


def test_the_budget_the_residuals_and_the_diagnosis_are_shown(draw):
    result = inversion(names=(r"$\frac{$", "b", "c"))
    advice = r"the sensor $\frac{$ reads high"
    result.summary.update(
        budget={"power": {"noise": 0.01, "_c": 0.0305, "correlation": 0.0}, "h": {"noise": None}},
        diagnosis=[{"cause": "offset", "share": 0.8, "advice": advice, "experiment": "main"}],
        noise={"main": 0.1},
    )
    words, texts = draw(result)
    assert f"offset (80% of the residual): {advice}" in words
    assert "errors come from" in words and "Reading - model" in words
    assert {"_c", "noise"} <= set(texts) and "correlation" not in texts


def test_names_stay_text_whatever_the_users_own_style(draw):
    names = (r"$\frac{$", "_hidden", "温度")
    result = forward(names=names, experiments=(r"$\x$", "b", "c", "d"))
    result.summary["warnings"] = [r"the mesh fails at $\x$"]
    with matplotlib.rc_context({"text.usetex": True}):
        words, texts = draw(result)
    assert set(names) <= set(texts)
    assert r"Warning: the mesh fails at $\x$" in texts
    assert "3 of 4 experiments" in words


def test_a_plate_on_which_nothing_varies_is_drawn(draw):
    result = forward()
    still = dataclasses.replace(result.experiments["main"], u=np.zeros((5, 5, 7)), sensors=None)
    k = np.full((5, 7), 3.0)
    words, _ = draw(dataclasses.replace(result, k11=k, k22=k, experiments={"main": still}))
    assert "k = 3 throughout" in words
    assert "Principal" not in words


def test_a_rough_field_is_not_drawn_beyond_its_values():
    k = np.where(np.random.default_rng(0).random((5, 7)) < 0.5, 1.0, 100.0)
    fine = maps.resample(forward(), k, np.linspace(0, 2, 99), np.linspace(0, 1, 99))
    assert fine.min() == pytest.approx(1)
    assert fine.max() == pytest.approx(100)


@pytest.mark.slow
def test_the_figure_of_a_script_is_the_report_whatever_its_style(tmp_path):
    from matplotlib import pyplot

    result = inversion()
    result.save(tmp_path)
    with matplotlib.rc_context({"xtick.labelsize": 30, "figure.autolayout": True}):
        figure = result.plot()
        figure.savefig(tmp_path / "own.png", dpi=200)
    assert pyplot.gcf() is figure
    pyplot.close(figure)
    with Image.open(tmp_path / "own.png") as own, Image.open(tmp_path / "report.png") as report:
        np.testing.assert_array_equal(own, report)


@pytest.mark.slow
def test_the_report_is_saved_for_a_paper(tmp_path):
    result = inversion(misfit=20, filmed=True)
    result.summary["warnings"] = ["the sensor <a> & \x01 is off"]
    result.save(tmp_path, plot=False)
    for name in ("figures/fit.PDF", "fit.svg"):
        execute(*PARCPM, "plot", ".", "-o", name, cwd=tmp_path)
    pdf = (tmp_path / "figures/fit.PDF").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    description = ElementTree.parse(tmp_path / "fit.svg").find(".//{*}description").text
    assert "the sensor <a> &   is off" in description
    refused = execute(*PARCPM, "plot", ".", "-o", "result.h5", cwd=tmp_path, expect=(2,))
    assert "should end in .png, .pdf or .svg" in refused.stderr
    assert not (tmp_path / "report.png").exists()


def test_a_result_prints_as_a_summary():
    result = inversion(misfit=20)
    result.summary.update(notes=[f"row {n} is left out" for n in range(99)], warnings=["too cold"])
    lines = repr(result).splitlines()
    assert str(result) == repr(result) and len(lines) < 20
    assert {"Note: row 0 is left out", "Warning: too cold"} <= set(lines)
    assert "The error bars cannot be trusted." in lines
    assert "power = 40.123 +/- 0.032" in lines
    assert f"k22 from {result.k22.min():.4g} to {result.k22.max():.4g}" in lines
    assert repr(forward()).startswith("Forward simulation\n7 x 5 nodes, 4 time steps.\ntemper")


def test_a_picture_that_fails_does_not_cost_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(panels, "compose", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="could not be drawn"):
        forward().save(tmp_path)
    assert "report.png" not in open_result(tmp_path).summary["files"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (76.8123, 1.234, "76.8 +/- 1.2"),
        (-0.500012, 0.00034, "-0.50001 +/- 0.00034"),
        (6.1998, 0.00094, "6.19980 +/- 0.00094"),
        (612.3, 150.0, "610 +/- 150"),
        (3e6, 3.1e5, "3.00e+06 +/- 3.1e+05"),
        (0.519937, 7.5e-5, "0.519937 +/- 0.000075"),
        (2.0, np.inf, "2 (not determined)"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert with_error(value, error) == text
