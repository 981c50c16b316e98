"""The `parcpm` command. Nothing here may import NumPy before the threads are limited."""

import atexit
import gc
import importlib
import io
import sys
import time
from collections.abc import Sequence

from parcpm._cli.arguments import parse
from parcpm._cli.stopping import Stopper
from parcpm._parallel import launcher
from parcpm._parallel.collector import starting_up
from parcpm._parallel.threads import set_thread_variables


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    started = time.monotonic()
    atexit.register(gc.freeze)  # the last collections would take a tenth of a small inversion
    set_thread_variables()
    _escape_what_cannot_be_printed()
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        if args.module:
            if args.petsc_options and args.command != "scale" and launcher.is_first():
                ignored = " ".join(args.petsc_options)
                print(f"warning: {ignored} has no effect on {args.command}", file=sys.stderr)
            return importlib.import_module(args.module).run(args)
        stopper = Stopper(started, args.max_time)
        with starting_up():
            from parcpm._cli.commands import run
        return run(args, stopper)
    except (Exception, KeyboardInterrupt) as error:
        from parcpm._parallel.faults import describe, exit_code

        launcher.complain(describe(error))
        return exit_code(error)


def _escape_what_cannot_be_printed() -> None:
    """A batch job's output may be ASCII, while the names in a case are not."""
    out = sys.stdout
    if isinstance(out, io.TextIOWrapper) and (out.encoding, out.errors) != (
        "utf-8",
        "surrogateescape",
    ):
        out.reconfigure(errors="backslashreplace")
