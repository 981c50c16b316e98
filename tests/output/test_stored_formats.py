"""Files of format 1 must go on opening. They are from `parcpm invert format-1/case.toml`."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

from parcpm._output.store import open_result

STORED = Path(__file__).with_name("format-1")


@pytest.fixture
def stored(tmp_path):
    (tmp_path / "result.h5").write_bytes(gzip.decompress((STORED / "result.h5.gz").read_bytes()))
    return open_result(tmp_path)


def test_a_result_of_format_1_opens_and_can_be_saved_again(stored, tmp_path):
    assert stored.k11.shape == (3, 4)
    assert stored.experiments["main"].sensors.readings.tolist() == [[0.262, 0.702], [0.357, 0.622]]
    stored.save(tmp_path / "again")
    assert "report.png" in open_result(tmp_path / "again").summary["files"]


def test_a_checkpoint_of_format_1_resumes(stored, tmp_path, launch):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    options = ["-o", tmp_path, "--resume", "--no-plot", "--set", "inverse.max_iterations=50"]
    job = launch(1, "-m", "parcpm", "invert", STORED / "case.toml", *options)
    assert job.returncode == 0, job.stderr
    history = open_result(tmp_path).history
    assert np.array_equal(history["seconds"][:2], stored.history["seconds"])
    assert history["misfit"][-1] <= 1.1 < stored.summary["misfit"]
