"""One BLAS thread a rank, unless a variable that this BLAS reads names another number."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_OWN_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}
_OPENMP = "OMP_NUM_THREADS"
THREAD_VARIABLES = (*(names[0] for names in _OWN_VARIABLES.values()), _OPENMP)


def _stated(library: str) -> str | None:
    """The thread count that the environment gives a library, or None. 0 or a word counts as None,
    since the library would take it for all cores."""
    counts = (os.environ.get(name, "") for name in (*_OWN_VARIABLES.get(library, ()), _OPENMP))
    firsts = (count.partition(",")[0].strip() for count in counts)  # OpenMP takes a list
    return next((count for count in firsts if count.isdecimal() and int(count)), None)


def set_thread_variables() -> None:
    """Set the thread counts of parcpm's own process. Call it before any BLAS is loaded."""
    counts = {names[0]: _stated(library) or "1" for library, names in _OWN_VARIABLES.items()}
    if _stated("openmp") is None:  # an OpenBLAS that was built with OpenMP reads only this
        counts[_OPENMP] = counts["OPENBLAS_NUM_THREADS"]
    os.environ.update(counts)


@cache
def _blas_pools() -> Any:
    """The thread pools of the loaded BLAS. Cached: the search takes as long as a small run."""
    import scipy.linalg  # noqa: F401  it may bring a BLAS of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block, in a user's process that has loaded PETSc."""
    pools = _blas_pools()
    names = {pool["internal_api"] for pool in pools.info()} - {"flexiblas"}  # a mere dispatcher
    with pools.select(internal_api=[name for name in names if not _stated(name)]).limit(limits=1):
        yield
