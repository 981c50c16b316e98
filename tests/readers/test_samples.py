"""One small input for each kind of ordinary file that is easily misread, with what it means."""

from pathlib import Path

import numpy as np
import pytest
from support.small_cases import refusal

from parcpm._case.load import read_case

SAMPLES = sorted((Path(__file__).parent / "samples").iterdir())
SETTLED_BY = {"time-unit-c": ("time_scale", 0.001)}


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.name)
def test_a_sample_gives_what_it_means(folder):
    overrides = {}
    if folder.name in SETTLED_BY:
        key, value = SETTLED_BY[folder.name]
        assert f"{key} = {value}" in refusal(read_case, folder / "case.toml")
        overrides = {f"experiment.readings.{key}": value}
    readings = read_case(folder / "case.toml", overrides=overrides).experiments[0].readings
    expected = np.genfromtxt(folder / "expected.csv", delimiter=",", skip_header=1)
    np.testing.assert_allclose(readings.t, expected[:, 0], rtol=1e-5)
    np.testing.assert_allclose(readings.values.reshape(len(expected), -1), expected[:, 1:])
