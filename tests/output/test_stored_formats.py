"""Files of format 1 must go on opening. Release 0.1.0 wrote them, each from the case beside it.

In `two-experiments`, the checkpoints are from `invert` after two iterations, from `forward` stopped
in its second experiment, and from `forward -ts_type theta -ts_theta_theta 0.7`.
"""

import gzip
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import parcpm
from parcpm import open_result

STORED = Path(__file__).with_name("format-1")
RICH = STORED / "two-experiments"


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


@pytest.fixture
def folder(tmp_path):
    """The output folder of the finished inversion."""
    for name in ("result.h5", "result.xdmf"):
        (tmp_path / name).write_bytes(gzip.decompress((RICH / f"{name}.gz").read_bytes()))
    for name in ("summary.json", "readings-logged.csv"):
        shutil.copy(RICH / name, tmp_path)
    return tmp_path


def resume(launch, command, checkpoint, out, *options):
    out.mkdir()
    shutil.copy(RICH / f"checkpoint-{checkpoint}.npz", out / "checkpoint.npz")
    words = [command, RICH / "case.toml", "-o", out, "--resume", "--no-plot", *options]
    job = launch(1, "-m", "parcpm", *words)
    assert job.returncode == 0, job.stderr
    assert "resuming from" in job.stderr
    return open_result(out)


def test_every_dataset_of_a_stored_result_is_an_attribute(folder):
    result, names = open_result(folder), []
    assert result.summary == json.loads((folder / "summary.json").read_text())
    with h5py.File(folder / "result.h5") as file:
        file.visit(names.append)
        arrays = [n for n in names if getattr(file[n], "dtype", np.dtype("O")).kind in "fb"]
        arrays = [name for name in arrays if not name.startswith("views/")]
        assert {"k11_support", "theta/std", "experiments/filmed/residuals/by_place"} < set(arrays)
        for name in arrays:
            found = result
            for part in name.split("/"):
                found = found[part] if isinstance(found, dict) else getattr(found, part)
            np.testing.assert_array_equal(found, file[name])


def test_a_stored_folder_is_drawn_gathered_and_replaced(folder, launch):
    assert launch(1, "-m", "parcpm", "plot", folder).returncode == 0
    assert "converged,3,4,0.9018" in launch(1, "-m", "parcpm", "gather", folder).stdout
    parcpm.forward(parcpm.load(RICH / "case.toml")).save(folder, plot=False)
    assert open_result(folder).summary["command"] == "forward"
    assert not (folder / "report.png").exists()


def test_a_stored_case_gives_the_stored_temperatures_to_within_their_own_error(tmp_path):
    """0.1.0 sampled the loads and had a weaker penalty, so the last digits differ."""
    (tmp_path / "result.h5").write_bytes(gzip.decompress((RICH / "forward.h5.gz").read_bytes()))
    case, stored = parcpm.load(RICH / "case.toml"), open_result(tmp_path)
    found, fine = (
        parcpm.forward(case.replace(c)) for c in ({}, {"mesh.n": [30, 25], "time.steps": 96})
    )
    for name, experiment in stored.experiments.items():
        error = np.abs(fine.experiments[name].u[::16, ::5, ::5] - experiment.u).max()
        assert np.abs(found.experiments[name].u - experiment.u).max() < error < 0.1


def test_a_stored_checkpoint_of_bayes_resumes_to_the_stored_answer(folder, launch):
    unverified = "--set", "solver.verify=false"
    found = resume(launch, "invert", "bayes", folder / "resumed", *unverified)
    stored = open_result(folder)
    assert np.array_equal(found.history["misfit"][:3], stored.history["misfit"][:3])
    for name in ("k11", "k22"):
        deviation = getattr(stored, f"{name}_std")
        assert (np.abs(getattr(found, name) - getattr(stored, name)) < deviation / 2).all()
        np.testing.assert_allclose(getattr(found, f"{name}_std"), deviation, rtol=0.1)


@pytest.mark.parametrize(
    ("checkpoint", "options"), [("forward", ""), ("theta", "-ts_type theta -ts_theta_theta 0.7")]
)
def test_a_stored_checkpoint_of_forward_resumes(checkpoint, options, tmp_path, launch):
    """It keeps the stored steps, and their difference from a new run's does not grow."""
    found = resume(launch, "forward", checkpoint, tmp_path / "resumed", *options.split())
    words = ["forward", RICH / "case.toml", "-o", tmp_path / "whole", "--no-plot"]
    assert launch(1, "-m", "parcpm", *words, *options.split()).returncode == 0
    whole = open_result(tmp_path / "whole").experiments
    with np.load(RICH / f"checkpoint-{checkpoint}.npz") as archive:
        for number, name in enumerate(whole):
            stored = archive.get(f"state/u{number}", whole[name].u[:1])
            gaps = np.abs(found.experiments[name].u - whole[name].u)
            assert np.array_equal(found.experiments[name].u[: len(stored)], stored)
            assert gaps.max() <= gaps[: len(stored)].max() + 1e-9
