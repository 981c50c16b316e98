"""How much memory a rank may use, and how much it has used."""

import os
import resource
import sys
from pathlib import Path

from mpi4py import MPI

from parcpm._parallel.node import node_of
from parcpm._types import Comm


def available(comm: Comm) -> float:
    """Bytes for each rank: its share of the node and the cgroup, within its limits. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.size
    node.Free()
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [limit / neighbours for limit in (physical, *_cgroup_limits())]
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(limit - _reserved(field))
    return comm.allreduce(min(limits), MPI.MIN)


def sharers(comm: Comm) -> int:
    """The number of ranks among which a shared array's bytes are divided: 1 under a limit on the
    address space, which counts the whole array for each rank. Collective."""
    limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    ranks = node_of(comm).within.size
    return comm.allreduce(1 if limited else ranks, MPI.MIN)


def _cgroup_limits() -> list[int]:
    limits = []
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            text = _read(Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}")).strip()
            if text.isdigit():
                limits.append(int(text))
    return limits


def _reserved(field: int) -> int:
    """Address space that the libraries have mapped but not filled."""
    pages = [int(word) for word in _read(Path("/proc/self/statm")).split()]
    return max(0, pages[field] - pages[1]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def peak(comm: Comm) -> int:
    """The most bytes that any rank has held. Collective."""
    status = _read(Path("/proc/self/status")).split()
    if "VmHWM:" in status:  # getrusage would count the process that started this one
        used = int(status[status.index("VmHWM:") + 1]) * 1024
    else:
        used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        used *= 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(used, MPI.MAX)


def in_words(size: float) -> str:
    for unit, factor in (("TiB", 2**40), ("GiB", 2**30)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 2**20:.0f} MiB"
