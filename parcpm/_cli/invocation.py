"""The arguments, the ranks and the log of a command that runs under MPI."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

from parcpm._case.context import Need
from parcpm._case.document import parse_override
from parcpm._case.load import read_case
from parcpm._case.setup import Setup
from parcpm._cli.stopping import Stopper
from parcpm._output.progress import Silent
from parcpm._parallel.faults import on_root
from parcpm._types import Comm


@dataclass(frozen=True)
class Invocation:
    args: argparse.Namespace
    comm: Comm
    watch: Silent
    stopper: Stopper

    def read_case(self, readings: Need, settings: Sequence[str] | None = None) -> Setup:
        """Read the case with these `--set` values, by default those of the command line."""
        settings = self.args.overrides if settings is None else settings

        def read() -> Setup:
            with self.stopper.at_once():
                overrides = list(map(parse_override, settings))
                return read_case(self.args.case, overrides, readings=readings)

        return on_root(self.comm, read)

    def print(self, text: str) -> None:
        if self.comm.rank == 0:
            self.watch.close()
            print(text, flush=True)
