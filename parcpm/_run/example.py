"""`parcpm example`: a built-in case, written out with simulated readings."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._case.load import build_case
from parcpm._examples import SENSORS_A_SIDE
from parcpm._parallel.watch import Watch
from parcpm._run.synth import run_synth
from parcpm._types import Comm


def example_tables(name: str) -> dict[str, Any]:
    tables = tomllib.loads(files("parcpm._examples").joinpath(f"{name}.toml").read_text("utf-8"))
    if side := SENSORS_A_SIDE.get(name):
        line = ((np.arange(side) + 0.5) / side).round(4).tolist()
        listed = tables["experiment"]
        for experiment in listed if isinstance(listed, list) else [listed]:
            experiment["sensors"] = [[x, y] for y in line for x in line]
    return tables


def write_example(name: str, comm: Comm, watch: Watch, folder: Path) -> Path:
    setup = build_case(example_tables(name), origin=f"example {name}", readings="unread")
    return run_synth(setup, comm, watch, folder, seed=0)
