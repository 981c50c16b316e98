#!/usr/bin/env bash
# Unpack Debian's SLURM and MUNGE into a folder, for the tests to start a cluster of their own.
# Installing them would enable system services, and could replace a SLURM that is in use.
#
#     scripts/unpack-slurm.sh FOLDER
#     PARCPM_SLURM=FOLDER make test ARGS="-m slurm"
set -euo pipefail

folder=$(realpath -m "${1:?usage: $0 FOLDER}")
packages=(slurmctld slurmd slurm-client slurm-wlm-basic-plugins munge)
# shellcheck source=scripts/debian.sh
source "$(dirname "$0")/debian.sh"

as_root apt-get update -qq || true
mapfile -t libraries < <(apt-cache depends --important "${packages[@]}" |
    sed -n 's/^ *Depends: \(lib[^ ]*\)$/\1/p' | grep -v slurm | sort -u)
# Debian 12's PMIx plugin opens libpmix.so, a name that only the -dev package provides.
install_packages "${libraries[@]}" libpmix-dev iproute2 util-linux

downloads=$(mktemp -d)
trap 'rm -rf "$downloads"' EXIT
[ "$(id -u)" != 0 ] || chown _apt "$downloads" # apt downloads as a user of its own
(cd "$downloads" && apt-get download -qq "${packages[@]}")
mkdir -p "$folder"
for package in "$downloads"/*.deb; do
    dpkg-deb --extract "$package" "$folder"
done
