#!/usr/bin/env bash
# Build the newest PETSc, SLEPc and their Python bindings from PyPI into a virtual environment.
# Needs no root: only a C compiler, make, an MPI with its headers (mpicc) and a BLAS/LAPACK.
#
#     scripts/build-stack.sh FOLDER [PYTHON]
set -euo pipefail

if [ $# -lt 1 ]; then
    echo "usage: $0 FOLDER [PYTHON]" >&2
    exit 2
fi
folder=$1
python=${2:-python3}

for tool in mpicc make "$python"; do
    if ! command -v "$tool" >/dev/null; then
        echo "$0: $tool is missing. Load your cluster's compiler and MPI modules, or ask for" >&2
        echo "Debian's build-essential, libopenmpi-dev, libopenblas-dev and python3-venv." >&2
        exit 1
    fi
done

if ! echo '#include <mpi.h>' | mpicc -E -x c - >/dev/null 2>&1; then
    echo "$0: mpicc finds no mpi.h. Load your cluster's MPI module, or ask for" >&2
    echo "Debian's libopenmpi-dev." >&2
    exit 1
fi

"$python" -m venv "$folder"
PATH=$(cd "$folder" && pwd)/bin:$PATH
unset PETSC_DIR PETSC_ARCH SLEPC_DIR
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:---with-fc=0 --with-debugging=0}

python -m pip install --upgrade pip setuptools wheel cython patchelf numpy
# mpi4py is compiled, so that it and PETSc use one and the same MPI.
python -m pip install --no-binary mpi4py mpi4py
python -m pip install petsc
# With build isolation each of these would build its own copy of PETSc again.
for package in slepc petsc4py slepc4py; do
    python -m pip install --no-build-isolation "$package"
done
echo "Built. Go on with:  make test PYTHON=$folder/bin/python"
