import subprocess
import sys
from pathlib import Path

import pytest
from support.mpi import mpi_env

CASE = """
[mesh]
n = [7, 6]

[time]
end = 0.5
steps = 8

[material]
k11 = 0.1
k22 = 0.4
theta = "0.3 + t"

[experiment]
initial = "1 + x - y**2 + x*y"
source = "2*x*y"
left = { type = "robin", h = 2, value = "3*t" }
bottom = { type = "flux", value = 0.3 }
sensors = "sensors.csv"
readings = "readings.csv"
noise = 0.008

[inverse]
unknowns = ["k11", "k22"]

[truth]
k11 = "0.25 + 0.1*x"
k22 = "0.1 + 0.05*y"
"""


@pytest.fixture(scope="session")
def parcpm(launch):
    """Run a command, alone or on some ranks. With `mishap`, see mishap.py."""

    def run(*arguments, ranks=None, mishap=None, env=None, cwd=None):
        program = ["-m", "parcpm"]
        if mishap:
            program = [Path(__file__).with_name("mishap.py"), *mishap.split()]
        if ranks:
            return launch(ranks, *program, *arguments, timeout=90, env=env, cwd=cwd)
        return subprocess.run(
            [sys.executable, *map(str, [*program, *arguments])],
            env=mpi_env | (env or {}),
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=90,
        )

    return run


@pytest.fixture(scope="session")
def case(tmp_path_factory, parcpm):
    """A small case with readings, which takes a few iterations."""
    folder = tmp_path_factory.mktemp("case")
    (folder / "plan.toml").write_text(CASE)
    places = [f"s{i}{j},{i / 4},{j / 4}\n" for i in range(5) for j in range(5)]
    (folder / "sensors.csv").write_text("name,x,y\n" + "".join(places))
    job = parcpm("synth", folder / "plan.toml", "-o", folder / "data", "--seed", 1)
    assert job.returncode == 0, job.stderr
    return Path(job.stdout.strip())
