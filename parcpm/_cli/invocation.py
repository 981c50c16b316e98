"""What a command that runs under MPI has in hand."""

import argparse
import itertools
import os
from dataclasses import dataclass, replace
from pathlib import Path

from parcpm._case.document import parse_override
from parcpm._case.load import read_case
from parcpm._case.setup import Setup
from parcpm._cli.progress import Silent
from parcpm._cli.stopping import Stopper
from parcpm._output.checkpoint import leaves
from parcpm._parallel.faults import on_root
from parcpm._types import Comm


@dataclass(frozen=True)
class Invocation:
    args: argparse.Namespace
    comm: Comm
    watch: Silent
    stopper: Stopper

    def read_case(self, *, readings: bool) -> Setup:
        def read() -> Setup:
            with self.stopper.at_once():
                overrides = dict(map(parse_override, self.args.overrides))
                setup = read_case(self.args.case, overrides, readings=readings)
            return replace(setup, inputs=(*setup.inputs, *_named_files(setup)))

        return on_root(self.comm, read)

    def petsc_value(self, option: str) -> str | None:
        return dict(itertools.pairwise(self.args.petsc_options)).get(option)

    def print(self, text: str) -> None:
        if self.comm.rank == 0:
            self.watch.close()
            print(text, flush=True)


def _named_files(setup: Setup) -> list[Path]:
    """`forward` and `synth` don't read a case's readings, yet their output must spare them."""
    words = (value for _, value in leaves(setup.tables) if isinstance(value, str))
    return [path for path in map(setup.folder.joinpath, words) if os.path.isfile(path)]
