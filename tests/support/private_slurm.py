"""A one-node SLURM that exists for the tests alone.

It runs in namespaces of its own. Their only interface is the loopback, so its commands cannot reach
a real cluster, nothing outside can reach it, and all that it started ends with it. It has its own
temporary folder and shared memory too: PMIx and Open MPI name their files there by the job's id,
which starts at 1 in every such SLURM.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from support.mpi import mpi_env

# A requeued job is held back until its credential has expired.
CONFIGURATION = """\
ClusterName=parcpm
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
PluginDir={plugins}
PlugStackConfig={home}/plugstack.conf
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
TmpFS={home}/tmp
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
"""

# The resolver denies that there is any IPv4 while 127.0.0.1 is the only address.
START = """\
set -e
hostname localhost
mount -t tmpfs tmpfs /dev/shm
ip link set lo up
ip address add 127.0.0.2/8 dev lo
munged --foreground --force --key-file=munge.key --socket="$PWD/munge.socket" \
    --pid-file=munge.pid --seed-file=munge.seed &
until [ -S munge.socket ]; do sleep 0.1; done
"$PWD/slurmctld" -D -i &
"$PWD/slurmd" -D -N localhost -d "$PWD/slurmstepd" &
cat  # ends with the tests, however they end
"""
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


class Slurm:
    def __init__(self, holder, home, env):
        self.holder, self.home, self.env = holder, home, env

    def run(self, *command, cwd=None, env=None, check=True):
        """Run a command where this SLURM, and no other, can be reached."""
        done = subprocess.run(
            ["nsenter", f"--target={self.holder.pid}", "--net", "--uts", *map(str, command)],
            cwd=cwd,
            env=self.env | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert not check or done.returncode == 0, f"{command}:\n{done.stdout}\n{done.stderr}"
        return done

    def submit(self, *arguments, cwd, env=None):
        """On two tasks, unless the first argument asks for nodes or tasks itself."""
        if not str(arguments[0]).startswith("--n"):
            arguments = ("--ntasks=2", *arguments)
        return self.run("sbatch", "--parsable", *arguments, cwd=cwd, env=env).stdout.strip()

    def show(self, job):
        """The state, exit code and restarts of a job, or of each task of an array."""
        lines = self.run("scontrol", "--oneliner", "show", "job", job).stdout.splitlines()
        return [dict(re.findall(r"(JobState|ExitCode|Restarts)=(\S+)", line)) for line in lines]

    def finish(self, job):
        def ended():
            return all(task["JobState"] in ENDED for task in self.show(job))

        self.wait_until(ended, f"the end of job {job}")
        return self.show(job)

    def wait_until(self, condition, what, seconds=240):
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline or self.holder.poll() is not None:
                pytest.fail(
                    f"waited in vain for {what}:\n{(self.home / 'log').read_text()[-5000:]}"
                )
            time.sleep(0.2)


def _configure(root, home):
    """Write the daemons' files into `home`, and return the environment that leads to them."""
    (plugins,) = root.glob("usr/lib/*/slurm-wlm")
    theirs = ("SLURM", "SBATCH", "SRUN", "SQUEUE", "SCANCEL", "SINFO")
    env = {key: value for key, value in mpi_env.items() if not key.startswith(theirs)}
    programs = (root / "usr/bin", root / "usr/sbin", Path(sys.executable).parent, env["PATH"])
    env |= {
        "SLURM_CONF": str(home / "slurm.conf"),
        "TMPDIR": str(home / "tmp"),
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "PATH": os.pathsep.join(map(str, programs)),
        "LD_LIBRARY_PATH": f"{plugins}:{env.get('LD_LIBRARY_PATH', '')}".rstrip(":"),
    }
    for daemon in ("slurmctld", "slurmd", "slurmstepd"):  # they go by their own names
        (home / daemon).symlink_to(root / f"usr/sbin/{daemon}-wlm")
    (home / "spool").mkdir()
    (home / "tmp").mkdir()
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, plugins=plugins))
    # Before SLURM 24 cgroups cannot be disabled, but version 1 stays idle while nothing uses it.
    version = subprocess.check_output([home / "slurmd", "-V"], env=env, text=True).split()[1]
    cgroups = "disabled" if int(version.partition(".")[0]) >= 24 else "cgroup/v1"
    (home / "cgroup.conf").write_text(f"CgroupPlugin={cgroups}\n")
    (home / "munge.key").write_bytes(os.urandom(128))
    (home / "munge.key").chmod(0o600)
    return env


@contextlib.contextmanager
def private_slurm(root):
    """`root` is where Debian's packages were unpacked."""
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:  # a socket's path must be short
        home = Path(name)
        env = _configure(root, home)
        isolated = [
            "unshare",
            "--net",
            "--uts",
            "--ipc",
            "--pid",
            "--mount-proc",
            "--fork",
            "--kill-child",
        ]
        with open(home / "log", "w") as log:
            holder = subprocess.Popen(
                [*isolated, "sh", "-c", START],
                cwd=home,
                env=env,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        try:
            slurm = Slurm(holder, home, env)
            # Before this, the holder may not have left the machine's own network yet.
            slurm.wait_until((home / "munge.socket").exists, "MUNGE", 30)
            node = ("sinfo", "--noheader", "--format=%T")
            slurm.wait_until(lambda: slurm.run(*node, check=False).stdout == "idle\n", "a node", 60)
            yield slurm
        finally:
            holder.kill()
            holder.communicate()
