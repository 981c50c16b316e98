"""The command line's grammar, and the split between our options and PETSc's."""

import argparse
import importlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from parcpm._errors import InputError
from parcpm._parallel import launcher
from parcpm._version import __version__

COMMANDS = {
    "invert": "estimate the unknowns from the readings",
    "forward": "simulate with [material]",
    "synth": "simulate [truth] finely, add noise, and write a case ready to invert",
    "check": "say what was read, what a run will cost, and whether mesh and step are fine enough",
    "design": "choose where sensors should go, and write a case that has them",
    "example": "list the built-in cases, or write one out with its data",
    "plot": "draw the report of a result again, as PNG, PDF or SVG",
    "gather": "collect the summaries of many results into one table",
    "scale": "run a scaling study",
    "doctor": "check the installation",
}
SERIAL = {"plot": "plot", "gather": "gather", "scale": "scale.command", "doctor": "doctor.command"}
"""The commands that run without MPI. Each has a module with `add_arguments` and `run`."""

_PETSC_OPTION = re.compile(r"-(?!o=)[A-Za-z].+")
_ANY_OPTION = re.compile(r"--|-[A-Za-z]")
_ONE_DASH_SHORT = re.compile(r"-(resume|set|seed|output|no-plot|max-time|sensors|spacing|where)")
_PETSC = "PETSc's options pass through, as in: -ksp_type gmres -log_view"
_EXITS = (
    "exit codes: 0 done; 1 a solver or the system failed; 2 bad input; 3 the result does not "
    "explain the readings or did not converge; 75 stopped, and --resume goes on"
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Raises InputError for a wrong command line, and SystemExit after printing help."""
    ours, petsc_options = split_options(argv)
    parser = _Arguments(
        prog="parcpm", description="Conductivities from temperatures.", epilog=_EXITS
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.set_defaults(module=None, max_time=None, petsc_options=petsc_options)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, job in COMMANDS.items():
        command = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        if name not in SERIAL:
            _add_arguments(command, name)
        elif name in ours[:1]:
            module = f"{__package__}.{SERIAL[name]}"
            importlib.import_module(module).add_arguments(command)
            command.set_defaults(module=module)
    return parser.parse_args(ours)


def split_options(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words and PETSc's. A single dash before two or more characters marks one of PETSc's.

    The word after it is its value, unless that is an option, the command or a case file.
    """
    ours: list[str] = []
    theirs: list[str] = []
    wants_value = False
    for index, word in enumerate(argv):
        if word == "--":
            return [*ours, *argv[index:]], theirs
        if _ONE_DASH_SHORT.fullmatch(word.partition("=")[0]):
            raise InputError(f"{word}: this option takes two dashes. Write -{word}")
        if _PETSC_OPTION.fullmatch(word):
            if "=" in word:
                raise InputError(f"{word}: PETSc takes no `=`. Write {word.replace('=', ' ', 1)}")
            theirs.append(word)
            wants_value = True
            continue
        mine = _ANY_OPTION.match(word) or word.endswith(".toml") or (word in COMMANDS and not ours)
        (theirs if wants_value and not mine else ours).append(word)
        wants_value = False
    return ours, theirs


def duration(text: str) -> float:
    """Seconds, from a number of them or from SLURM's m:ss, h:mm:ss and d-h[:mm[:ss]]."""
    if match := re.fullmatch(r"(?:(\d+):)?(\d+):(\d+)", text):
        units: tuple[int, ...] = (3600, 60, 1)
    elif match := re.fullmatch(r"(\d+)-(\d+)(?::(\d+)(?::(\d+))?)?", text):
        units = (86400, 3600, 60, 1)
    if match:
        return sum(unit * float(part) for unit, part in zip(units, match.groups("0"), strict=True))
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time. Give seconds, or h:mm:ss")
    return seconds


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a seed. Give a whole number, 0 or more")
    return int(text)


def _folder(text: str) -> Path:
    if not text:  # as from a shell variable that is not set
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return Path(text)


def add_overrides(parser: argparse.ArgumentParser, remark: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="TABLE.KEY=VALUE",
        help=f"override a key of the case, {remark}",
    )


def _add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    parser.epilog = _PETSC
    add = parser.add_argument
    if command == "example":
        add("name", nargs="?", metavar="NAME", help="left out, the cases are listed")
        add("-o", "--output", type=_folder, metavar="DIR", help="the folder (default: NAME)")
        return
    add("case", metavar="CASE", help="the case file")
    if command != "check":
        add("-o", "--output", type=_folder, metavar="DIR", required=True, help="the output folder")
    add_overrides(parser, "with a TOML value or a bare word; may be repeated")
    if command == "synth":
        add("--seed", type=_seed, default=0, metavar="S", help="the noise's seed (default: 0)")
    if command == "design":
        add("--sensors", type=int, metavar="N", required=True, help="how many to place")
        add("--spacing", type=float, default=0.0, metavar="D", help="their least distance")
        add("--where", metavar="CONDITION", help="where they may go, as in 'x > 0.05'")
        add("--no-plot", action="store_false", dest="plot", help="leave out design.png")
    if command in ("invert", "forward"):
        add("--resume", action="store_true", help="go on from the checkpoint in DIR, if any")
        add(
            "--max-time",
            type=duration,
            metavar="TIME",
            help="stop with exit 75 after so many seconds, or h:mm:ss",
        )
        add("--no-plot", action="store_false", dest="plot", help="leave out report.png")


class _Arguments(argparse.ArgumentParser):
    """Speaks once, however many processes were launched, and takes no abbreviations."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")

    def print_help(self, file: Any = None) -> None:
        if launcher.is_first():
            super().print_help(file)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        if launcher.is_first():
            print("parcpm", __version__)
        parser.exit()
