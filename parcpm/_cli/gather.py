"""`parcpm gather`: the summaries of many results as one table."""

import argparse
import statistics
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from parcpm._cli.rows import to_columns, to_csv
from parcpm._errors import InputError
from parcpm._output.folder import publish
from parcpm._output.summary import SUMMARY, read_summary
from parcpm._parallel import launcher
from parcpm._readers.pictures.listing import natural_key

VALUES = ("stop", "iterations", "jacobians", "misfit", "condition", "ranks", "peak_memory")
TABLES = ("errors", "constants", "constants_std", "seconds")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        nargs="+",
        type=Path,
        metavar="DIR",
        help="output folders of runs, or folders that contain them",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the CSV file (default: standard output)"
    )


def run(args: argparse.Namespace) -> int:
    if not launcher.is_first():
        return 0
    found = {path.resolve(): path for folder in args.folders for path in _results(folder)}
    if not found:
        raise InputError(
            f"{', '.join(map(str, args.folders))}: no {SUMMARY} there or in any subfolder. "
            "Name the output folders of runs that have finished"
        )
    rows = [_row(folder) for folder in sorted(found.values(), key=natural_key)]
    text = to_csv(rows).encode(errors="surrogateescape")
    if args.output is None:
        sys.stdout.buffer.write(text)
    else:
        _write(args.output, text)
        print(args.output)
    if spread := list(_spread(rows)):
        print(to_columns(spread), file=sys.stderr)
    return 0


def _results(folder: Path) -> list[Path]:
    """The result folders below a folder. Runs with no result are reported, as a possible bias."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Name the output folders of runs")
    results = [path.parent for path in _visible(folder, SUMMARY)]
    finished = {parent for result in results for parent in (result, *result.parents)}
    begun = {
        path.parent for name in ("case.toml", "checkpoint*") for path in _visible(folder, name)
    }
    for unfinished in sorted(begun - finished, key=natural_key):
        print(f"parcpm: {unfinished} has no result, and is left out", file=sys.stderr)
    return results


def _visible(folder: Path, pattern: str) -> Iterator[Path]:
    """The matching paths outside hidden folders, in which a running job prepares its files."""
    for path in folder.rglob(pattern):
        if not any(part.startswith(".") for part in path.relative_to(folder).parts):
            yield path


def _row(folder: Path) -> dict[str, Any]:
    summary = read_summary(folder)
    row = {"folder": str(folder)} | {key: summary[key] for key in VALUES if key in summary}
    for table in TABLES:
        if isinstance(summary.get(table), dict):
            row |= {f"{table}.{name}": value for name, value in summary[table].items()}
    return row


def _spread(rows: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Each answer's mean and standard deviation. Over noise draws, error bars should match that."""
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row[name] for row in rows if isinstance(row.get(name), float)]
        if len(values) > 1 and name.startswith(("misfit", "errors.", "constants")):
            mean = statistics.fmean(values)
            deviation = (sum((value - mean) ** 2 for value in values) / (len(values) - 1)) ** 0.5
            yield {"quantity": name, "runs": len(values), "mean": mean, "deviation": deviation}


def _write(path: Path, text: bytes) -> None:
    if path.exists():
        earlier = path.is_file() and path.read_bytes().startswith(b"folder,")
        if not earlier:
            raise InputError(
                f"{path}: exists, and is not an earlier table from gather. Name another file"
            )
    with publish(path.parent) as staging:
        (staging / path.name).write_bytes(text)
