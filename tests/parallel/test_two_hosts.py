"""One job on two hosts, which are namespaces joined by a cable and to nothing else."""

import contextlib
import json
import os
import shlex
import subprocess

import pytest
from support.commands import (
    PARCPM,
    PLATE,
    SMALL,
    assert_same_fields,
    execute,
    summary_of,
    write_program,
)

from parcpm import open_result

pytestmark = [pytest.mark.namespaces, pytest.mark.skipif(os.geteuid() != 0, reason="needs root")]

ADDRESSES = ("10.213.0.1", "10.213.0.2")


@contextlib.contextmanager
def host(name, *private):
    """Gives the id of a process in new namespaces, where `private` folders are empty."""
    steps = [f"hostname {name}", "ip link set lo up"]
    steps += [f"mount -t tmpfs tmpfs {shlex.quote(str(folder))}" for folder in private]
    script = " && ".join([*steps, "echo ready", "exec cat"])
    command = ["unshare", "--net", "--uts", "--mount", "--ipc", "sh", "-c", script]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        yield holder.pid


def on(pid):
    return ["nsenter", f"--target={pid}", "--net", "--uts", "--mount", "--ipc"]


@pytest.fixture
def across(tmp_path):
    """Runs parcpm on both hosts. Only the first sees tmp_path/work, inputs and outputs alike."""
    work = tmp_path / "work"
    work.mkdir()
    with host("first", "/dev/shm") as first, host("second", "/dev/shm", work) as second:
        cable = ("cable", "type", "veth", "peer", "name", "cable", "netns", second)
        execute(*on(first), "ip", "link", "add", *cable)
        for pid, address in zip((first, second), ADDRESSES, strict=True):
            execute(*on(pid), "ip", "address", "add", f"{address}/30", "dev", "cable")
            execute(*on(pid), "ip", "link", "set", "cable", "up")
        # Like ssh, this hands on none of the caller's variables.
        shell = f'shift; exec {shlex.join(on(second))} env -i PATH="$PATH" HOME="$HOME" sh -c "$*"'
        agent = str(write_program(tmp_path / "remote-shell", shell))
        env = {"OMPI_MCA_plm_rsh_agent": agent, "PRTE_MCA_plm_ssh_agent": agent}

        hosts = ("--host", ",".join(ADDRESSES), "--map-by", "node")
        mpirun = ("mpirun", "-n", "2", *hosts, "--wdir", work)
        names = execute(*on(first), *mpirun, "hostname", env=env).stdout.split()
        assert sorted(names) == ["first", "second"]

        def received():
            link = execute(*on(second), "ip", "-json", "-stats", "link", "show", "cable").stdout
            return json.loads(link)[0]["stats64"]["rx"]["bytes"]

        def run(*arguments, expect=(0,)):
            before = received()
            execute(*on(first), *mpirun, *PARCPM, *arguments, env=env, expect=expect, timeout=120)
            assert execute(*on(second), "ls", "-A", work).stdout == ""
            return received() - before

        yield run


def test_an_inversion_needs_no_shared_folder(across, tmp_path):
    work = tmp_path / "work"
    across("synth", PLATE, "-o", "case", "--set", "mesh.n=14", "--set", "experiment.noise=0.03")
    execute(*PARCPM, "invert", "case/case.toml", "-o", "alone", "--no-plot", cwd=work)
    line = ("invert", "case/case.toml", "-o", "both", "--resume")
    across(*line, "--no-plot", "--set", "inverse.max_iterations=1", expect=(3,))
    first = open_result(work / "both").history["seconds"]
    traffic = across(*line)
    resumed = open_result(work / "both").history["seconds"]
    assert len(resumed) > len(first) == 2
    assert resumed[:2].tolist() == first.tolist()  # only the checkpoint has these times
    assert traffic > 8 * 15**4  # one block of sensitivities, at the least, went down the cable
    assert summary_of(work / "both")["ranks"] == 2
    assert (work / "both/report.png").exists()
    assert_same_fields(work / "both", work / "alone")


@pytest.mark.parametrize("operator", ["assembled", "matrix-free"])
def test_one_system_is_solved_across_the_hosts(across, tmp_path, operator):
    work = tmp_path / "work"
    options = ("--no-plot", *SMALL, "--set", f"solver.operator={operator}")
    execute(*PARCPM, "forward", PLATE, "-o", work / "alone", *options)
    across("forward", PLATE, "-o", "both", *options)
    assert summary_of(work / "both")["ranks"] == 2
    assert_same_fields(work / "both", work / "alone")
