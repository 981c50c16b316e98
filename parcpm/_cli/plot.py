"""`parcpm plot`: the report again, from result.h5 alone."""

import argparse
from pathlib import Path

from parcpm._parallel import launcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")


def run(args: argparse.Namespace) -> int:
    from parcpm._output.folder import publish
    from parcpm._output.result import open_result
    from parcpm._output.saving import REPORT

    result = open_result(args.folder)
    if launcher.is_first():
        from parcpm._output.report.panels import write_report

        folder = args.folder if args.folder.is_dir() else args.folder.parent
        with publish(folder) as staging:
            write_report(result, staging / REPORT)
        print(folder / REPORT)
    return 0
