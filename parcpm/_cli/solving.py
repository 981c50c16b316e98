"""`parcpm invert` and `parcpm forward`: hold the folder, run with checkpoints, write the result."""

import contextlib
from collections.abc import Callable

from parcpm._case.setup import Setup
from parcpm._cli.invocation import Invocation
from parcpm._errors import Interrupted
from parcpm._output import checkpoint, saving
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.claim import Claim
from parcpm._output.outcome import findings, verdict
from parcpm._output.result import Result
from parcpm._parallel.collector import starting_up
from parcpm._parallel.faults import on_root


def solve(call: Invocation) -> int:
    args, comm = call.args, call.comm
    with starting_up():
        from parcpm._march.integrators import integrator_options

        run = _solver(args.command)
        setup = call.read_case("required" if args.command == "invert" else "unread")
    with contextlib.ExitStack() as stack:
        claim = Claim(args.output)
        identity = checkpoint.identify(args.command, setup, integrator_options())
        checkpoints = Checkpoints(claim, identity, comm, call.watch, resume=args.resume)
        on_root(comm, lambda: _check_folder(call, setup, stack.enter_context(claim), checkpoints))
        try:
            result = run(setup, comm, call.watch, checkpoints)
        except Interrupted as stop:
            advice = "goes on from the checkpoint" if checkpoints.saved else "starts afresh"
            raise Interrupted(f"{stop}. The same command with --resume {advice}") from None
        keep = args.command == "invert" and checkpoints.saved
        on_root(comm, lambda: _write(call, setup, claim, result, keep_checkpoint=keep))
    return 0 if result.summary.get("succeeded", True) else 3


def _solver(command: str) -> Callable[..., Result]:
    if command == "forward":
        from parcpm._run.forward import run_forward

        return run_forward
    from parcpm._run.invert import run_invert

    return run_invert


def _check_folder(call: Invocation, setup: Setup, claim: Claim, checkpoints: Checkpoints) -> None:
    """Refuse now a folder that is in use, is another case's, or holds an input."""
    with call.stopper.at_once():
        checkpoints.ask_for_folder()
    names = saving.expected_names(
        setup, plot=call.args.plot, inverting=call.args.command == "invert"
    )
    saving.displaced(claim.folder, [*names, *checkpoint.NAMES], setup.inputs)


def _write(
    call: Invocation, setup: Setup, claim: Claim, result: Result, *, keep_checkpoint: bool
) -> None:
    say = call.watch.say
    names = saving.prepare(
        result,
        claim,
        plot=call.args.plot,
        warn=lambda text: say(f"warning: {text}"),
        started=call.stopper.started,
    )
    saving.replace_result(claim, names, setup.inputs)
    if not keep_checkpoint:
        with claim.writing():
            for name in reversed(checkpoint.NAMES):
                claim.retire(name)
    for line in (*verdict(result.summary), *findings(result.summary)):
        say(line)
    picture = f"; the picture is {claim.folder / saving.REPORT}" if saving.REPORT in names else ""
    say(f"the result is in {claim.folder}{picture}")
