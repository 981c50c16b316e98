#!/bin/bash
# The strong, weak and size studies, one run after another on the same nodes.
#
#     sbatch [--ntasks=64] jobs/scaling.sbatch CASE DIR [options of parcpm scale]
#
# docs/clusters.md lists the variables that it reads.
#SBATCH --job-name=parcpm-scaling
#SBATCH --time=2:00:00
#SBATCH --exclusive
set -u
[ $# -ge 2 ] || { echo "usage: sbatch jobs/scaling.sbatch CASE DIR [OPTION...]" >&2; exit 2; }
case_file=$1 folder=$2
shift 2
parcpm=${PARCPM:-$(command -v .venv/bin/parcpm || echo parcpm)}

status=0
for study in strong weak size; do
    "$parcpm" scale "$study" "$case_file" -o "$folder/$study" "$@" || status=$?
done
exit "$status"
