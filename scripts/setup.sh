#!/usr/bin/env bash
# Set up whatever is missing: a Python with PETSc, a virtual environment on it, the kernels.
#
#     [PYTHON=interpreter] scripts/setup.sh [FOLDER [test|dev]]
set -euo pipefail

venv=$(realpath -ms "${1:-.venv}")
extra=${2:-test}
wanted=${PYTHON:-}
source_folder=$(cd "$(dirname "$0")/.." && pwd)
environment=$source_folder/scripts/environment.py
records=$venv/share/parcpm
debian_python=/usr/bin/python3
# shellcheck source=scripts/debian.sh
source "$source_folder/scripts/debian.sh"
export PIP_DISABLE_PIP_VERSION_CHECK=1

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

has_petsc() {
    "$1" "$environment" probe >/dev/null 2>&1
}

is_debian_python() {
    command -v apt-get >/dev/null && [ "$(realpath "$(dirname "$1")")" = /usr/bin ] &&
        [ "$(realpath -m "$1")" = "$(realpath -m "$debian_python")" ]
}

without_root="Without root: load a module or conda environment that has petsc4py, slepc4py and mpi4py, or
build them with \`scripts/build-stack.sh FOLDER\`. Then run make again, with
PYTHON=FOLDER/bin/python if that interpreter is not on PATH."

use_openblas() {
    local library link
    for library in blas lapack; do
        link=$(compgen -G "/etc/alternatives/lib$library.so.3-*" | head -n 1) || continue
        # OpenBLAS outranks the reference library, unless that was once selected by hand.
        if [[ $(readlink "$link") == */$library/lib$library.so.3 ]] && can_be_root; then
            as_root update-alternatives --auto "${link##*/}"
        fi
    done
}

install_debian_stack() {
    local needed=(python3-venv gcc libc6-dev make ca-certificates openmpi-bin python3-mpi4py
        python3-petsc4py-real python3-slepc4py-real)
    # pip could supply these, but Debian's share one OpenBLAS with PETSc.
    local preferred=(libopenblas0-pthread python3-scipy python3-h5py python3-matplotlib)
    if [ -n "$(missing_packages "${needed[@]}")" ]; then
        install_packages "${needed[@]}" "${preferred[@]}" || fail "$without_root"
    else
        install_packages "${preferred[@]}" || echo "Going on without them; parcpm may be slower."
    fi
    use_openblas
}

# Set `python` to an interpreter that has PETSc, installing Debian's if there is none.
choose_python() {
    local candidate
    python=$wanted
    if [ -z "$python" ]; then
        while read -r candidate; do
            if [[ $candidate != "$venv"/* ]] && has_petsc "$candidate"; then
                python=$candidate
                break
            fi
        done < <(type -ap python3 python)
    fi
    python=${python:-$debian_python}
    if is_debian_python "$python"; then
        # A module may supply PETSc to this interpreter too.
        case $("$python" "$environment" probe 2>/dev/null) in
        "" | /usr/lib/*) install_debian_stack ;;
        esac
    fi
    "$python" "$environment" probe >/dev/null || fail "$python has no working PETSc." "$without_root"
}

create_environment() {
    choose_python
    if [ -e "$records/python" ]; then
        rm -rf "$venv"
    elif [ -e "$venv/pyvenv.cfg" ]; then
        mv "$venv" "$venv.old-$$"
        echo "$venv was not made here and does not serve. It is now $venv.old-$$."
    elif [ -n "$(ls -A "$venv" 2>/dev/null)" ]; then
        fail "$venv holds files and is no virtual environment. Name another folder with VENV=."
    fi
    echo "Making $venv on $python"
    mkdir -p "$records"
    : >"$records/python"
    "$python" "$environment" create "$venv"
    echo "$python" >"$records/python"
}

environment_serves() {
    if [ -e "$records/python" ] && [ ! -s "$records/python" ]; then
        return 1 # its making was cut short
    fi
    case $wanted in
    "" | "$venv"/* | "$(cat "$records/python" 2>/dev/null)") has_petsc "$venv/bin/python" ;;
    *) return 1 ;;
    esac
}

install_project() {
    local state
    state="$source_folder $venv $(cksum <"$source_folder/pyproject.toml")"
    [ "$(cat "$records/$extra" 2>/dev/null)" = "$state" ] && [ -x "$venv/bin/parcpm" ] && return
    echo "Installing parcpm[$extra] into $venv"
    mkdir -p "$records"
    "$venv/bin/python" "$environment" pins >"$records/constraints.txt"
    # The kernels are built below, where a change to them needs neither pip nor the network.
    SKBUILD_WHEEL_CMAKE=false SKBUILD_EDITABLE_MODE=inplace \
        "$venv/bin/python" -m pip install --quiet --prefer-binary \
        --constraint "$records/constraints.txt" --editable "${source_folder}[$extra]"
    rm -rf "$venv/build"
    echo "$state" | tee "$records/test" >"$records/$extra" # dev includes test
}

build_kernels() {
    local cmake=("$venv/bin/python" -m cmake) build=$venv/build log=$records/build.log
    if ! {
        { [ -e "$build/Makefile" ] || "${cmake[@]}" -S "$source_folder" -B "$build" -G "Unix Makefiles" \
            -DCMAKE_BUILD_TYPE=Release -DPARCPM_PYTHON="$venv/bin/python"; } &&
            "${cmake[@]}" --build "$build" &&
            "${cmake[@]}" --install "$build" --prefix "$source_folder"
    } >"$log" 2>&1; then
        cat "$log" >&2
        fail "The kernels did not compile. They need make and a C compiler; CC names one."
    fi
}

if [ -n "$wanted" ]; then
    if found=$(command -v "$wanted"); then
        wanted=$(realpath -s "$found")
    elif [ "$wanted" != "$debian_python" ]; then
        fail "PYTHON=$wanted is not a program."
    fi
fi
environment_serves || create_environment
install_project
build_kernels
# pip compiles what it copies, but not a checkout, and Python may not be allowed to write there.
"$venv/bin/python" -m compileall -q "$source_folder/parcpm" >/dev/null || true
