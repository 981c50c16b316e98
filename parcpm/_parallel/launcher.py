"""What mpirun or srun tells a process through its environment, whether or not MPI starts."""

import os
import re
import sys
import time
from pathlib import Path

from parcpm._errors import InputError

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
)
_WITHOUT_SIZE = (("PMI_ID", "MPI_LOCALNRANKS"), ("PALS_RANKID", "PALS_LOCAL_SIZE"))
"""The rank, and the processes on its node: all that Hydra with -pmi-port, or Cray's PALS, tells."""
_SLURM_SPECIAL_STEPS = 0xFFFFFFF0
"""The least id of a SLURM step that is the batch script itself, or the shell of salloc."""


def place() -> tuple[int, int]:
    """This process's rank and the number of processes, as the launcher counts them.

    Where the launcher does not tell that number, it is the least that it can be.
    """
    for rank, size in _VARIABLES:
        if _number(size):
            return _number(rank), _number(size)
    for rank, on_this_node in _WITHOUT_SIZE:
        if rank in os.environ:
            return _number(rank), max(_number(rank) + 1, _number(on_this_node))
    # A batch script and an interactive shell are single processes, however many tasks the job has.
    in_step = "SLURM_STEP_ID" in os.environ or "SLURM_STEP_NUM_TASKS" in os.environ
    shell = _number("SLURM_STEP_ID") >= _SLURM_SPECIAL_STEPS or "SLURM_PTY_PORT" in os.environ
    if in_step and not shell:
        size_in_step = _number("SLURM_STEP_NUM_TASKS") or _number("SLURM_NTASKS") or 1
        return _number("SLURM_PROCID"), size_in_step
    return 0, 1


def is_first() -> bool:
    return place()[0] == 0


def ignores_exits() -> bool:
    """Whether this is a rank of srun's, which lets the others go on after it ends with an error."""
    by_srun = "SLURM_STEP_ID" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ
    return by_srun and bool(os.environ.keys() & {"PMIX_RANK", "PMI_RANK"}) and place()[1] > 1


def job_tasks() -> int | None:
    """The tasks of the SLURM job, also if it asked for nodes and not for tasks."""
    by_node = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_TASKS_PER_NODE", ""))
    counted = sum(int(tasks) * int(nodes or 1) for tasks, nodes in by_node)
    return _number("SLURM_NTASKS") or counted or None


def refuse_copies(world_size: int) -> None:
    """Raise if the launcher started several processes that MPI did not join up."""
    copies = place()[1]
    if world_size == 1 and copies > 1:
        raise InputError(
            f"the launcher started {'at least ' * _size_is_unknown()}{copies} copies, but each is "
            "alone in an MPI world of one rank, so all would do the same work. The launcher does "
            "not match the MPI library: use `srun --mpi=pmix`, or the mpirun that belongs to that "
            "library; `parcpm doctor` shows which it is. A script whose copies are meant to work "
            "alone passes comm=MPI.COMM_SELF"
        )


def _size_is_unknown() -> bool:
    told = any(_number(size) for _, size in _VARIABLES)
    return not told and any(rank in os.environ for rank, _ in _WITHOUT_SIZE)


def complain(message: str) -> None:
    """Print once a failure that every process has, when there is no MPI to agree through."""
    # With one process a node and no size told, the first cannot know that it is a copy.
    alone_on_node = _size_is_unknown() and all(_number(local) < 2 for _, local in _WITHOUT_SIZE)
    if is_first() or (alone_on_node and place()[0] == 1):
        print(f"parcpm: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(2)  # the first exit ends the job, which must not be before the message


def has_terminal() -> bool:
    """Whether standard error ends on a terminal, be it through the pipe of a local mpirun."""
    if os.environ.get("TERM") == "dumb":
        return False
    if sys.stderr.isatty():
        return True
    parent = Path("/proc", str(os.getppid()))
    try:
        return (
            (parent / "comm").read_text().startswith(("mpirun", "mpiexec", "orterun", "prterun"))
            and os.readlink("/proc/self/fd/2").startswith("pipe:")
            and os.readlink(parent / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
        )
    except OSError:
        return False


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
