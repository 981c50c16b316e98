"""`parcpm plot`: the report again, from result.h5 alone."""

import argparse
from pathlib import Path

from parcpm._errors import SolverError
from parcpm._parallel import launcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
    parser.add_argument(
        "-o",
        "--output",
        type=_picture,
        metavar="FILE",
        help="a .png, .pdf or .svg file (default: DIR/report.png)",
    )


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise argparse.ArgumentTypeError(f"{text!r} should end in .png, .pdf or .svg")
    return Path(text)


def run(args: argparse.Namespace) -> int:
    from parcpm._output.folder import publish
    from parcpm._output.result import open_result
    from parcpm._output.saving import REPORT
    from parcpm._output.store import RESULT

    folder = args.folder if args.folder.is_dir() else args.folder.parent
    before = _version_of(folder / RESULT)
    result = open_result(args.folder)
    if launcher.is_first():
        from parcpm._output.report.panels import write_report

        target = args.output or folder / REPORT
        with publish(target.parent) as staging:
            write_report(result, staging / target.name)
            if _version_of(folder / RESULT) != before:
                raise SolverError(f"{folder}: a run has just replaced the result. Plot it again")
        print(target)
    return 0


def _version_of(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None
