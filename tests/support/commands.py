"""What the cluster tests share: the command line in a process of its own, and its files."""

import csv
import json
import subprocess
import sys

import h5py
import numpy as np

from support import ROOT
from support.mpi import mpi_env

PLATE = ROOT / "jobs" / "plate.toml"
PARCPM = (sys.executable, "-m", "parcpm")
SMALL = ("--set", "mesh.n=10", "--set", "time.steps=10")
AWKWARD = "a b's $(touch x) 100%j"
"""A name that a careless script would split, run or expand."""


def execute(*command, cwd=None, env=None, expect=(0,), timeout=550):
    """`env` changes the environment; a variable set to None is removed."""
    variables = {key: value for key, value in (mpi_env | (env or {})).items() if value is not None}
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode in expect, f"{command}: {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def resumed_on_other_ranks(launch, case, folder):
    """Invert into a folder in three parts, each on another number of ranks."""
    words = "-m", "parcpm", "invert", case, "-o", folder, "--no-plot", "--resume"
    for ranks, most, code in ((2, 1, 3), (1, 2, 3), (3, 50, 0)):
        job = launch(ranks, *words, "--set", f"inverse.max_iterations={most}")
        assert job.returncode == code, job.stderr
    return folder


def write_program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def assert_same_fields(folder, reference):
    with h5py.File(folder / "result.h5") as ours, h5py.File(reference / "result.h5") as theirs:
        for name in ("k11", "k22", "experiments/main/u"):
            expected = theirs[name][()]
            np.testing.assert_allclose(ours[name][()], expected, atol=1e-7 * abs(expected).max())
