#!/bin/bash
# An array over noise draws: each task makes readings from the case's [truth] and inverts them.
#
#     sbatch [--array=1-50] jobs/noise.sbatch CASE DIR [--set TABLE.KEY=VALUE ...]
#     parcpm gather DIR -o DIR/draws.csv
#
# docs/clusters.md lists the variables that it reads.
#SBATCH --job-name=parcpm-noise
#SBATCH --array=1-20
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
set -eu
[ $# -ge 2 ] || { echo "usage: sbatch jobs/noise.sbatch CASE DIR [OPTION...]" >&2; exit 2; }
case_file=$1 draw=$2/draw-$SLURM_ARRAY_TASK_ID
shift 2
parcpm=${PARCPM:-$(command -v .venv/bin/parcpm || echo parcpm)}
read -ra launcher <<<"${PARCPM_LAUNCHER:-srun --mpi=pmix --kill-on-bad-exit=0 --wait=10}"
launcher+=(-n "$SLURM_NTASKS")

"${launcher[@]}" "$parcpm" synth "$case_file" -o "$draw" --seed "$SLURM_ARRAY_TASK_ID" "$@"
"${launcher[@]}" "$parcpm" invert "$draw/case.toml" -o "$draw/result" --resume --no-plot
