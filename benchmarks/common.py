"""What the benchmarks share. Import it before NumPy: it holds the BLAS to one thread."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
_ENVIRONMENT = os.environ | {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
"""As it was before MPI started in this process."""


def reference_case(name: str) -> Path:
    return Path(__file__).resolve().with_name("cases") / name / "case.toml"


def fastest(work: Callable[[], object], repeats: int = 5) -> float:
    """Seconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def dgemm_rate() -> float:
    """Flops a second, of the BLAS that parcpm uses."""
    import numpy as np

    a, b, out = np.random.default_rng(0).random((3, 1500, 1500))
    return 2 * 1500**3 / fastest(lambda: np.matmul(a, b, out=out))


def run(command: Sequence[object], allowed: Sequence[int] = (0,)) -> str:
    job = subprocess.run(list(map(str, command)), env=_ENVIRONMENT, capture_output=True, text=True)
    if job.returncode not in allowed:
        sys.exit(f"{command} failed:\n{job.stderr}")
    return job.stdout


def on_one_core(*command: object) -> list[object]:
    return ["taskset", "-c", min(os.sched_getaffinity(0)), *command]


def mpi_python(ranks: int, *arguments: object, python: str = sys.executable) -> list[object]:
    crowded = ["--oversubscribe"] * (ranks > len(os.sched_getaffinity(0)))
    return ["mpirun", *crowded, "-n", ranks, python, *arguments]


def settings(overrides: Mapping[str, Any]) -> list[str]:
    return [
        word for key, value in overrides.items() for word in ("--set", f"{key}={json.dumps(value)}")
    ]


def summary(
    command: str,
    case: Path,
    overrides: Mapping[str, Any],
    ranks: int = 1,
    python: str = sys.executable,
    options: Sequence[str] = (),
) -> dict[str, Any]:
    """Of a run from the command line, with the whole process's wall time as `wall`. With 0 ranks
    it starts without mpirun, which would bind it to the first core."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        words = ["-m", "parcpm", command, case, "-o", folder, "--no-plot", *settings(overrides)]
        words = [
            "-P",
            *words,
            *options,
        ]  # another release must not find this one in the working directory
        run(mpi_python(ranks, *words, python=python) if ranks else [python, *words], (0, 3))
        wall = time.perf_counter() - started
        return json.loads(Path(folder, "summary.json").read_text()) | {"wall": wall}


def write_case(command: str, source: object, folder: Path, overrides: Mapping[str, Any]) -> Path:
    """By `synth` or `example`."""
    run([sys.executable, "-m", "parcpm", command, source, "-o", folder, *settings(overrides)])
    return folder / "case.toml"


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(heads)} |\n|{' --- |' * len(heads)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def mebibytes(size: float) -> str:
    return f"{size / 2**20:,.0f}"
