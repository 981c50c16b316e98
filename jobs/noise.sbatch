#!/bin/bash
# An array over noise draws: each task makes readings from the case's [truth] and inverts them.
#
#     sbatch [--array=1-50 --ntasks=4] jobs/noise.sbatch CASE DIR [options of synth and invert]
#     parcpm gather DIR -o DIR/draws.csv
#
# docs/clusters.md lists the variables that it reads.
#SBATCH --job-name=parcpm-noise
#SBATCH --array=1-20
#SBATCH --time=1:00:00
set -eu
[ $# -ge 2 ] || { echo "usage: sbatch jobs/noise.sbatch CASE DIR [OPTION...]" >&2; exit 2; }
case_file=$1 draw=$2/draw-$SLURM_ARRAY_TASK_ID
shift 2
parcpm=${PARCPM:-$(command -v .venv/bin/parcpm || echo parcpm)}
read -ra launcher <<<"${PARCPM_LAUNCHER:-srun --mpi=pmix --kill-on-bad-exit=0 --wait=10}"
# A job that asked for nodes only has its tasks listed, as in 16(x3),4.
tasks=${SLURM_NTASKS:-$(($(tr 'x,' '*+' <<<"$SLURM_TASKS_PER_NODE" | tr -d '()')))}

# A value goes where its option went. --set reaches invert through the case that synth writes, and
# only synth can take another integrator.
for_synth=() for_invert=() to=synth
for word; do
    case $word in
    --set | --set=* | --seed | --seed=* | -ts_type | -ts_theta_* | -ts_bdf_* | -ts_rosw_*) to=synth ;;
    --*) to=invert ;;
    -[A-Za-z]*) to=both ;;
    esac
    [ "$to" = invert ] || for_synth+=("$word")
    [ "$to" = synth ] || for_invert+=("$word")
done

stamp() { stat --format='%i %y' -- "$1" 2>/dev/null || true; }

# Run a command of parcpm that is to write a file. srun can return 0 without having launched it.
write() {
    local file=$1 earlier
    earlier=$(stamp "$file")
    shift
    "${launcher[@]}" -n "$tasks" "$parcpm" "$@"
    if [ "$(stamp "$file")" = "$earlier" ]; then
        echo "${launcher[0]} ended with 0, but left no $file: it failed to launch parcpm." >&2
        exit 1
    fi
}

write "$draw/case.toml" synth "$case_file" -o "$draw" --seed "$SLURM_ARRAY_TASK_ID" "${for_synth[@]}"
write "$draw/result/summary.json" invert "$draw/case.toml" -o "$draw/result" --resume --no-plot \
    "${for_invert[@]}"
