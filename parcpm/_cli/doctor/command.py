"""`parcpm doctor`: what is installed, what is wrong with it, and the remedy."""

import argparse
import json
import os
import platform
import signal
import subprocess
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from parcpm._cli.doctor import probe
from parcpm._cli.doctor.diagnosis import diagnose, diagnose_launch, mpi_libraries
from parcpm._cli.doctor.probe import Facts
from parcpm._parallel import launcher, spawn
from parcpm._parallel.threads import THREAD_VARIABLES
from parcpm._version import __version__

PROBE_SECONDS = 120.0
"""Seconds for one probe. A first import from a cluster's file system can be slow."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits with 1 if something keeps parcpm from running, and with 0 otherwise."


def run(args: argparse.Namespace) -> int:
    if not launcher.is_first():
        return 0
    facts = {part: ask(part) for part in probe.PARTS if part != "world"}
    for label, text in _describe(facts):
        print(f"{label:9} {text}", flush=True)
    findings = diagnose(facts)
    if not any(finding.fatal for finding in findings):
        mpirun = spawn.find_mpirun()
        world = ask("world", [mpirun, "-n", "2"] if mpirun else [])
        findings += diagnose_launch(world, mpirun, facts["mpi"]["library"])
        if world.get("ranks") == 2:
            print(f"{'launcher':9} {mpirun} starts a working job of two ranks")
    for finding in findings:
        print(f"\n{'PROBLEM' if finding.fatal else 'WARNING':9} {finding.cause}")
        print(f"{'remedy':9} {finding.remedy}")
    if not findings:
        print("\nNo problems found.")
    return int(any(finding.fatal for finding in findings))


def ask(part: str, launch: Sequence[str] = ()) -> Facts:
    """Run one probe in a subprocess. Returns its facts, or an `error` if it fails or times out."""
    command = [*launch, sys.executable, "-P", "-m", probe.__name__, part]
    with subprocess.Popen(
        command,
        env=spawn.job_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as child:
        try:
            output = child.communicate(timeout=PROBE_SECONDS)[0]
        except subprocess.TimeoutExpired:
            child.terminate()  # unlike a kill, this lets mpirun end its ranks
            return {"error": f"no answer in {PROBE_SECONDS:g} s"}
    if child.returncode == 0 and probe.MARK in output:
        return json.JSONDecoder().raw_decode(output.partition(probe.MARK)[2])[0]
    code = child.returncode
    ending = f"crashed ({signal.strsignal(-code)})" if code < 0 else f"ended with exit {code}"
    words = textwrap.shorten(output.replace("--", ""), 400, placeholder=" ...")
    return {"error": f"it {ending} {words}".strip()}


def _describe(facts: Mapping[str, Facts]) -> Iterator[tuple[str, str]]:
    working = {part: found for part, found in facts.items() if "error" not in found}
    yield "parcpm", __version__
    yield "Python", f"{platform.python_version()}, {sys.executable}"
    if packages := working.get("packages"):
        yield "packages", ", ".join(" ".join(pair) for pair in packages["versions"].items())
    if mpi := working.get("mpi"):
        yield "MPI", ", ".join([mpi["library"], f"mpi4py {mpi['version']}", *mpi_libraries(mpi)])
    if petsc := working.get("petsc"):
        version = ".".join(map(str, petsc["version"]))
        yield "PETSc", f"{version}, {petsc['scalar']}, {petsc['index']} indices, {petsc['folder']}"
        yield "SLEPc", petsc["slepc"]
    if blas := working.get("blas"):
        for pool in blas["pools"]:
            parts = (pool.get(key) for key in ("internal_api", "version", "architecture"))
            yield "BLAS", f"{' '.join(filter(None, parts))}, {pool['filepath']}"
        yield "DGEMM", f"{blas['rate']:.1f} GF/s on one thread"
    settings = [f"{name}={os.environ[name]}" for name in THREAD_VARIABLES if os.environ.get(name)]
    yield "threads", f"{' '.join(settings)} for each rank; {spawn.count_cores()} cores here"
    if kernels := working.get("kernels"):
        yield "kernels", kernels["variant"] or "not compiled"
