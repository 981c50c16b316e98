"""`parcpm example`: a built-in case, written out with simulated readings."""

from pathlib import Path

from parcpm._case.load import build_case
from parcpm._examples import example_preface, example_tables
from parcpm._parallel.watch import Watch
from parcpm._run.synth import run_synth
from parcpm._types import Comm


def write_example(name: str, comm: Comm, watch: Watch, folder: Path) -> Path:
    setup = build_case(example_tables(name), origin=f"example {name}", readings="unread")
    return run_synth(setup, comm, watch, folder, seed=0, preface=example_preface(name))
