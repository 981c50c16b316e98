#!/bin/bash
# An inversion that stops before its time limit, requeues itself and goes on from its checkpoint.
#
#     sbatch [--ntasks=16 --time=4:00:00] jobs/invert.sbatch CASE DIR [options of parcpm invert]
#
# docs/clusters.md lists the variables that it reads.
#SBATCH --job-name=parcpm-invert
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# `scancel --batch --signal=USR1` asks for a requeue now. A plain scancel ends this script too.
asked=0
trap 'asked=1' USR1
set -u
[ $# -ge 2 ] || { echo "usage: sbatch jobs/invert.sbatch CASE DIR [OPTION...]" >&2; exit 2; }
case_file=$1 folder=$2
shift 2
parcpm=${PARCPM:-$(command -v .venv/bin/parcpm || echo parcpm)}
read -ra launcher <<<"${PARCPM_LAUNCHER:-srun --mpi=pmix --kill-on-bad-exit=0 --wait=10}"
margin=${PARCPM_MARGIN:-60}
restarts=${SLURM_RESTART_COUNT:-0}
# A job that asked for nodes only has its tasks listed, as in 16(x3),4.
tasks=${SLURM_NTASKS:-$(($(tr 'x,' '*+' <<<"$SLURM_TASKS_PER_NODE" | tr -d '()')))}
# The id of an array's last task also names the whole array.
job=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_TASK_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# squeue gives the time left as [[d-]h:]mm:ss, or as a word if there is no limit.
limit=()
left=$(squeue --noheader --jobs="$job" --format=%L |
    awk '/^[0-9]/ {
        n = split("0:0:" $1, part, /[-:]/)
        print part[n] + 60 * part[n - 1] + 3600 * part[n - 2] + 86400 * part[n - 3]
    }')
if [ -n "$left" ]; then
    limit=(--max-time "$((left > margin ? left - margin : left / 2))")
fi

result_stamp() { stat --format='%i %y' -- "$folder/summary.json" 2>/dev/null; }
earlier=$(result_stamp)

echo "start $((restarts + 1)) of job $job: ${limit[*]:-no time limit}" >&2
status=75
if [ "$asked" = 0 ]; then
    "${launcher[@]}" -n "$tasks" "$parcpm" invert "$case_file" -o "$folder" --resume \
        "${limit[@]}" "$@" &
    run=$!
    # A launcher drops a signal that comes before its ranks are there, so it is sent again.
    while kill -0 "$run" 2>/dev/null; do
        [ "$asked" = 0 ] || kill -USR1 "$run" 2>/dev/null
        sleep 0.5
    done
    wait "$run"
    status=$?
fi

if [[ $status == [03] && $(result_stamp) == "$earlier" ]]; then
    echo "${launcher[0]} ended with $status, but left no result: it failed to launch parcpm." >&2
    status=1
fi
# During its start-up, a launcher or a rank dies of the signal instead of ending with 75.
[[ $asked == 0 || $status == [023] ]] || status=75

if [ "$status" = 75 ]; then
    if [ "$restarts" -lt "${PARCPM_MAX_RESTARTS:-20}" ]; then
        scontrol requeue "$job"
    else
        echo "Not requeued after $restarts restarts. If no iteration ended in the last one," \
            "raise --time or --ntasks. Submitting the same command again goes on." >&2
    fi
fi
exit "$status"
