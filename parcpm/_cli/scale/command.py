"""`parcpm scale`: run one case on several rank counts or meshes, here or as SLURM jobs."""

import argparse
import itertools
import math
import os
import shlex
import shutil
import subprocess
from pathlib import Path

from parcpm._cli.arguments import add_overrides
from parcpm._cli.scale.runs import PARCPM, choose_launcher, run_here, submit
from parcpm._cli.scale.study import EXPONENTS, OF_A_BLOCK, PLAN, Study, plan_points, read_study
from parcpm._errors import InputError, SolverError
from parcpm._parallel import launcher, spawn

KINDS = ("strong", "weak", "size")
MOST_RUNS = 1000

USUAL_DEGREE = 20
"""The degree of a study's first mesh, where the case states none."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "kind",
        nargs="?",
        default="strong",
        metavar="|".join(KINDS),
        help="strong (default): more ranks on one mesh; weak: more ranks with equal work each; "
        "size: finer meshes on the same ranks",
    )
    add("case", nargs="?", metavar="CASE", help="default: the built-in example `turning`")
    add(
        "-o", "--output", type=Path, default=Path("scaling"), metavar="DIR", help="default: scaling"
    )
    add("--run", choices=EXPONENTS, help="what to time (default: invert, if there are unknowns)")
    add("--ranks", type=_counts, metavar="1,2,4", help="default: powers of two, up to the cores")
    add("--n", type=_counts, metavar="16,24", help="mesh degrees (default: from the case's)")
    add("--repeat", type=int, default=1, metavar="K", help="keep the fastest of so many runs")
    add(
        "--exponent",
        type=float,
        metavar="E",
        help="assume that work grows as (n+1)^E (default: 6 for invert, 3 for forward)",
    )
    add_overrides(parser, "in every run; inverse.max_iterations is 2 unless set here")
    add("--launcher", type=shlex.split, metavar="COMMAND", help="such as 'srun --mpi=pmi2'")
    add("--slurm", action="store_true", help="submit a job for each run, and one for the report")
    add(
        "--sbatch",
        type=shlex.split,
        default=[],
        metavar="OPTIONS",
        help="options for the jobs of --slurm, as in --sbatch='--time=30 --partition=short'",
    )
    add("--report", action="store_true", help="only tabulate and plot the runs already in DIR")


def run(args: argparse.Namespace) -> int:
    from parcpm._cli.scale.report import report

    if launcher.place()[1] > 1:
        raise InputError("scale starts its own ranks. Run it without mpirun or srun, with --ranks")
    if args.report:
        return report(read_study(args.output), args.output)
    if args.case is None and args.kind.endswith(".toml"):
        args.kind, args.case = KINDS[0], args.kind
    _check(args)
    launch = choose_launcher(args.launcher, args.slurm)
    study = _plan(args)
    if args.slurm:
        submit(study, args.output, launch, args.sbatch)
        return 0
    run_here(study, args.output, launch)
    return report(study, args.output)


def _counts(text: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and 0 < int(word) < 10**7 for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of counts, such as 1,2,4")
    return sorted(set(map(int, words)))


def _check(args: argparse.Namespace) -> None:
    if args.kind not in KINDS:
        raise InputError(f"there is no study {args.kind!r}. Choose from: {', '.join(KINDS)}")
    if args.kind == "size" and len(args.ranks or ()) > 1:
        raise InputError("--ranks: a size study keeps the ranks fixed. Give one number")
    if args.kind != "size" and len(args.n or ()) > 1:
        raise InputError(f"--n: a {args.kind} study starts from one mesh. Give one number")
    if not 1 <= args.repeat <= MOST_RUNS:
        raise InputError(f"--repeat: give a count from 1 to {MOST_RUNS}")
    if args.exponent is not None and not 1 <= args.exponent <= 12:
        raise InputError("--exponent: give a number from 1 to 12")
    if args.sbatch and not args.slurm:
        raise InputError("--sbatch: no job is submitted without --slurm. Add that")
    if args.slurm and not shutil.which("sbatch"):
        raise InputError("--slurm: there is no sbatch on PATH. Leave it out to run here")


def _plan(args: argparse.Namespace) -> Study:
    """Check the case, make a folder for the runs, and write the plan."""
    from parcpm._case.document import parse_override
    from parcpm._case.load import read_case
    from parcpm._output.folder import publish
    from parcpm._readers.limits import DEGREE

    overrides = list(map(parse_override, args.overrides))
    case = args.case or _write_example(args.output)
    setup = read_case(case, overrides, readings="unread")
    command = args.run or ("invert" if setup.inverse else "forward")
    if command == "invert" and setup.inverse is None:
        raise InputError(f"{case}: has no [inverse] table. Add one, or use --run forward")
    settings = list(args.overrides)
    if command == "invert":
        settings[:0] = ["inverse.max_iterations=2", "solver.verify=false"]
    elif args.kind == "weak":  # the work of a rank stays equal only while the route does
        settings.insert(0, "solver.operator=matrix-free")
    mesh = setup.mesh.n or (USUAL_DEGREE,) * len(setup.mesh.size)
    nx = mesh[0]
    exponent = args.exponent or (OF_A_BLOCK if len(mesh) == 3 else EXPONENTS[command])
    sizes = args.n or [round(nx * 2 ** (2 * step / exponent)) for step in range(3)]
    points = plan_points(args.kind, mesh, args.ranks or _ranks(args), sizes, exponent)
    if not all(point.nx >= 2 and max(point.degrees) <= DEGREE for point in points):
        raise InputError(f"--n: the degrees of this study must lie between 2 and {DEGREE}")
    with publish(args.output, setup.inputs) as staging:
        batches = (f"runs-{number}" for number in itertools.count(1))
        study = Study(
            kind=args.kind,
            command=command,
            case=os.path.abspath(case),
            options=(*(f"--set={setting}" for setting in settings), *args.petsc_options),
            exponent=exponent,
            points=points,
            repeats=args.repeat,
            batch=next(name for name in batches if not (args.output / name).exists()),
        )
        (staging / PLAN).write_text(study.to_json())
    (args.output / study.batch).mkdir()
    return study


def _ranks(args: argparse.Namespace) -> list[int]:
    most = launcher.job_tasks() or spawn.count_cores()
    if args.kind == "size":
        return [most]
    return sorted({most, *(2**power for power in range(int(math.log2(most)) + 1))})


def _write_example(folder: Path) -> str:
    case = (folder / "turning" / "case.toml").absolute()
    if not case.exists():
        command = [*PARCPM, "example", "turning", "-o", str(case.parent)]
        done = subprocess.run(command, env=spawn.job_environment(), capture_output=True, text=True)
        if done.returncode:
            failure = InputError if done.returncode == 2 else SolverError
            raise failure(done.stderr.strip().removeprefix("parcpm: "))
    return str(case)
