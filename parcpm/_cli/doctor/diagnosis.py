"""From the probes' facts to what is wrong and how to mend it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from parcpm._cli.doctor.probe import Facts
from parcpm._parallel.bindings import HOW_TO_INSTALL

OLDEST_PETSC = [3, 18]
SLOW_DGEMM = 6.0
"""The rate in GF/s below which an unrecognised BLAS counts as slow. The reference one reaches 5."""

_MPI_LIBRARY = re.compile(r"/libmpi(ch|_cray|_gnu\w*|_intel|_abi)?(-[0-9a-f]+)?\.so[.\d]*$")
_TUNED_BLAS = re.compile(r"openblas|mkl|blis|flexiblas|atlas|armpl|libsci|essl|nvpl", re.I)
_PLAIN_BLAS = re.compile(r"/libblas\.so[.\d]*$")
_REBUILD = "or build a matching stack with scripts/build-stack.sh"


@dataclass(frozen=True)
class Finding:
    cause: str
    remedy: str
    fatal: bool = True
    """False if parcpm runs all the same, but slowly or on one rank only."""


def diagnose(facts: Mapping[str, Facts]) -> list[Finding]:
    """The findings from the separate probes, before any attempt to start MPI and PETSc together."""
    return [
        *_packages(facts["packages"]),
        *_mpi(facts["mpi"], facts["petsc"]),
        *_petsc(facts["petsc"]),
        *_blas(facts["blas"], facts["petsc"]),
        *_kernels(facts["kernels"]),
    ]


def diagnose_launch(facts: Facts, mpirun: str | None, library: str) -> list[Finding]:
    """The findings from starting MPI and PETSc on two ranks, or on one if there is no `mpirun`."""
    if "error" in facts:
        cause = f"MPI and PETSc did not start under {mpirun or 'Python'}: {facts['error']}"
        return [Finding(cause, f"Load the modules that they were built with, {_REBUILD}.")]
    remedy = f"Start parcpm with the mpirun of {library}, or with `srun --mpi=pmix`."
    if mpirun is None:
        return [Finding("there is no mpirun on PATH", remedy, fatal=False)]
    if facts["ranks"] != 2:
        cause = f"{mpirun} belongs to another MPI: it starts separate one-rank copies"
        return [Finding(cause, remedy)]
    return []


def mpi_libraries(facts: Facts) -> list[str]:
    return [path for path in facts.get("libraries", []) if _MPI_LIBRARY.search(path)]


def _packages(facts: Facts) -> Iterator[Finding]:
    failures = {"a package": facts["error"]} if "error" in facts else facts["failures"]
    for name, error in failures.items():
        remedy = "Install it in a version that suits this NumPy; `make setup` does so."
        yield Finding(f"{name} cannot be imported: {error}", remedy)


def _mpi(mpi: Facts, petsc: Facts) -> Iterator[Finding]:
    rebuild = "pip install --force-reinstall --no-cache-dir --no-binary mpi4py mpi4py"
    remedy = f"With the mpicc of PETSc's MPI on PATH, run `{rebuild}`."
    if "error" in mpi:
        yield Finding(f"mpi4py cannot be loaded: {mpi['error']}", remedy)
    ours, theirs = mpi_libraries(mpi), mpi_libraries(petsc)
    if ours and theirs and ours != theirs:
        cause = f"mpi4py uses {' and '.join(ours)}, but PETSc uses {' and '.join(theirs)}"
        yield Finding(f"the MPI libraries do not match: {cause}", remedy)


def _petsc(facts: Facts) -> Iterator[Finding]:
    if "error" in facts:
        error, remedy = facts["error"].replace(HOW_TO_INSTALL, "").strip(" ."), HOW_TO_INSTALL
        if re.search(r"numpy|_ARRAY_API", error):
            remedy = (
                "It was compiled for another NumPy. If one from pip hides the system's NumPy, "
                f"remove that with `pip uninstall numpy`; {_REBUILD}."
            )
        yield Finding(f"PETSc cannot be loaded: {error}", remedy)
        return
    if facts["scalar"] != "float64":
        kind = "complex" if "complex" in facts["scalar"] else "not double precision"
        yield Finding(
            f"PETSc's scalars are {kind} ({facts['scalar']}), and parcpm needs real doubles",
            "Point PETSC_DIR, PETSC_ARCH and SLEPC_DIR at a build made with "
            "--with-scalar-type=real --with-precision=double (Debian: python3-petsc4py-real), "
            f"{_REBUILD}.",
        )
    release = ".".join(map(str, facts["version"][:2]))
    if facts["version"] < OLDEST_PETSC:
        yield Finding(f"PETSc {release} is too old", f"Use 3.18 or newer, {_REBUILD}.")
    if facts["slepc"].split(".")[:2] != release.split("."):
        cause = f"slepc4py {facts['slepc']} does not belong to PETSc {release}"
        yield Finding(cause, f"Install slepc4py {release}, {_REBUILD}.")


def _blas(blas: Facts, petsc: Facts) -> Iterator[Finding]:
    remedy = (
        "Use OpenBLAS, MKL or BLIS, which are some ten times faster. On Debian, install "
        "libopenblas0-pthread and select it with `update-alternatives --config` for "
        "libblas.so.3-* and liblapack.so.3-*."
    )
    paths = {*blas.get("libraries", []), *petsc.get("libraries", [])}
    # On Debian a tuned libblas.so.3 lies in a folder that bears its name.
    plain = sorted(p for p in paths if _PLAIN_BLAS.search(p) and not _TUNED_BLAS.search(p))
    if plain:
        yield Finding(f"{plain[0]} is the slow reference BLAS", remedy, fatal=False)
    elif "error" not in blas and not blas["pools"] and blas["rate"] < SLOW_DGEMM:
        cause = f"NumPy's BLAS is slow: it multiplies matrices at {blas['rate']:.1f} GF/s"
        yield Finding(cause, remedy, fatal=False)


def _kernels(facts: Facts) -> Iterator[Finding]:
    remedy = "Unset PARCPM_KERNELS, or run `make setup` or install parcpm again with a C compiler."
    if "error" in facts:
        yield Finding(f"the kernels cannot be loaded: {facts['error']}", remedy)
    elif facts["variant"] is None:
        yield Finding("NumPy runs in place of the compiled kernels", remedy, fatal=False)
