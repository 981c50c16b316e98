#!/bin/bash
# An inversion that stops before its time limit, requeues itself and goes on from its checkpoint.
#
#     sbatch [--ntasks=16 --time=4:00:00] jobs/invert.sbatch CASE DIR [options of parcpm invert]
#
# docs/clusters.md lists the variables that it reads.
#SBATCH --job-name=parcpm-invert
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
[ $# -ge 2 ] || { echo "usage: sbatch jobs/invert.sbatch CASE DIR [OPTION...]" >&2; exit 2; }
case_file=$1 folder=$2
shift 2
parcpm=${PARCPM:-$(command -v .venv/bin/parcpm || echo parcpm)}
read -ra launcher <<<"${PARCPM_LAUNCHER:-srun --mpi=pmix --kill-on-bad-exit=0 --wait=10}"
margin=${PARCPM_MARGIN:-60}
restarts=${SLURM_RESTART_COUNT:-0}

# squeue gives the time left as [[d-]h:]mm:ss, or as a word if there is no limit.
limit=()
left=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format="%A %L" |
    awk -v job="$SLURM_JOB_ID" '$1 == job && $2 ~ /^[0-9]/ {
        n = split("0:0:" $2, part, /[-:]/)
        print part[n] + 60 * part[n - 1] + 3600 * part[n - 2] + 86400 * part[n - 3]
    }')
if [ -n "$left" ]; then
    limit=(--max-time "$((left > margin ? left - margin : left / 2))")
fi

echo "start $((restarts + 1)) of job $SLURM_JOB_ID: ${limit[*]:-no time limit}" >&2
"${launcher[@]}" -n "$SLURM_NTASKS" "$parcpm" invert "$case_file" -o "$folder" --resume \
    "${limit[@]}" "$@" &
run=$!
# `scancel --batch --signal=USR1` asks for a requeue now. A plain scancel ends this script too.
trap 'signalled=1; kill -USR1 "$run" 2>/dev/null' USR1
signalled=1
while [ "$signalled" = 1 ]; do # a signal ends the wait, but not yet the run
    signalled=0
    wait "$run"
    status=$?
done

if [ "$status" = 75 ]; then
    if [ "$restarts" -lt "${PARCPM_MAX_RESTARTS:-20}" ]; then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeued after $restarts restarts. If no iteration ended in the last one," \
            "raise --time or --ntasks. Submitting the same command again goes on." >&2
    fi
fi
exit "$status"
