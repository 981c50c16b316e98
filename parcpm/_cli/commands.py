"""The commands that run under MPI. Only rank 0 reads, writes and prints.

The solvers are imported inside each command: they import PETSc, which must be started first.
"""

import argparse
import contextlib
import itertools
import os
import re
import shlex
from pathlib import Path

from parcpm._case.setup import Setup
from parcpm._cli.invocation import Invocation
from parcpm._cli.solving import solve
from parcpm._cli.stopping import Stopper
from parcpm._errors import InputError
from parcpm._output.claim import Claim
from parcpm._output.progress import Bar, Lines, Silent
from parcpm._parallel import launcher, runtime
from parcpm._parallel.faults import describe, exit_code, on_root, together


def run(args: argparse.Namespace, stopper: Stopper) -> int:
    if args.command == "example" and not _example_chosen(args):
        return 0
    comm = runtime.start_mpi()  # ahead of PETSc, whose own start can fail on some ranks only
    kind = Silent if comm.rank else Bar if launcher.has_terminal() else Lines
    call = Invocation(args, comm, kind(stopper), stopper)
    try:
        with together(comm), contextlib.closing(call.watch):
            on_root(comm, lambda: _find_options_file(call))
            # PETSc's handler would take SIGTERM from ours, and abort.
            runtime.start(["-no_signal_handler", "true", *args.petsc_options])
            return _COMMANDS[args.command](call)
    except Exception as error:
        call.watch.say(f"parcpm: {describe(error)}")
        comm.Barrier()  # the first exit ends the job, which must not be before the message
        return exit_code(error)


def _find_options_file(call: Invocation) -> None:
    name = dict(itertools.pairwise(call.args.petsc_options)).get("-options_file")
    if name is not None and not os.access(name, os.R_OK):
        raise InputError(f"-options_file {name}: cannot be read. Check its name")


def _synth(call: Invocation) -> int:
    from parcpm._run.synth import run_synth

    setup = _case_to_simulate(call)
    _try_folder(call, call.args.output)
    return _announce(
        call, run_synth(setup, call.comm, call.watch, call.args.output, call.args.seed)
    )


def _design(call: Invocation) -> int:
    from parcpm._parallel.job import Job
    from parcpm._run.design.command import placed, write_design

    args, setup, job = call.args, _case_to_simulate(call), Job(call.comm, call.watch)
    _try_folder(call, args.output)
    placement = placed(setup, job, args.sensors, args.spacing, args.where)
    case = write_design(setup, placement, args.output, args.plot, job)
    call.print(str(placement))
    call.watch.say(f"the case with these sensors is {case}")
    return 0


def _case_to_simulate(call: Invocation) -> Setup:
    """Readings that exist lend their times and gaps, unless `--set` has made them unfit.

    That happens with other sensors, for instance. A fault of the readings themselves is raised.
    """
    try:
        return call.read_case("if present")
    except InputError as error:
        setup = call.read_case("unread")
        of_readings = re.compile(r"\s*experiment\b([^=]*\.(readings|frames)\b|\s*=)")
        try:
            call.read_case("if present", list(filter(of_readings.match, call.args.overrides)))
        except InputError:
            raise error from None
        call.watch.say(f"warning: the readings do not fit this --set, and are not used: {error}")
        return setup


def _check(call: Invocation) -> int:
    from parcpm._run.checking.command import run_check

    call.print(run_check(call.read_case("required"), call.comm, call.watch).rstrip("\n"))
    return 0


def _example(call: Invocation) -> int:
    from parcpm._run.example import write_example

    folder = call.args.output or Path(call.args.name)
    _try_folder(call, folder)
    return _announce(call, write_example(call.args.name, call.comm, call.watch, folder))


def _example_chosen(args: argparse.Namespace) -> bool:
    """List the examples if none is named, and refuse a name that is unknown, without MPI."""
    from parcpm._examples import DESCRIPTIONS, refuse_unknown

    if args.name is not None:
        refuse_unknown(args.name)
        return True
    if args.output is not None:
        raise InputError(f"-o needs the NAME of an example. Choose from: {', '.join(DESCRIPTIONS)}")
    if launcher.is_first():
        width = max(map(len, DESCRIPTIONS))
        for name, description in DESCRIPTIONS.items():
            print(f"{name:{width}}  {description}")
    return False


def _try_folder(call: Invocation, folder: Path) -> None:
    """Find out before the work that its output cannot be written."""

    def attempt() -> None:
        with Claim(folder):
            pass

    on_root(call.comm, attempt)


def _announce(call: Invocation, case: Path) -> int:
    call.print(str(case))
    command = ["parcpm", "invert", str(case), "-o", str(case.parent / "out")]
    call.watch.say(f"next: {shlex.join(command)}")
    return 0


_COMMANDS = {
    "invert": solve,
    "forward": solve,
    "synth": _synth,
    "design": _design,
    "check": _check,
    "example": _example,
}
