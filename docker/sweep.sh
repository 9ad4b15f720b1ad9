#!/bin/bash
# Compare methods over seeds: the warm-ups, then each method from each of them, then the table.
#   docker/sweep.sh cifar10 --data.root /data/cifar10
#   IMAGE=shine-deq.sif docker/sweep.sh --partition=gpu --time=48:00:00 imagenet --data.root ...
# Options before the sweep's name go to sbatch, and must be written as --name=value. The rest goes
# to `deq-train sweep`. Without SLURM, the runs take turns here. Run it again to finish a sweep.
set -euo pipefail

options=()
while [[ "${1:-}" == --* && "$1" != --help ]]; do
    options+=("$1")
    shift
done
command=(deq-train sweep "$@")
if [[ -n "${IMAGE:-}" ]]; then
    command=(apptainer exec --nv "$IMAGE" "${command[@]}")
fi
if ! command -v sbatch >/dev/null || [[ " $* " == *" --help "* ]]; then
    exec "${command[@]}"
fi

# This also checks the settings of every run, before any waits in the queue.
runs=$("${command[@]}" --list)
count=$(wc -l <<<"$runs")
warm_ups=$(grep -c '^[0-9]* warmup-' <<<"$runs" || true)

# A job starts even if one before it has failed, so that none waits for ever, and the table says so.
submit() {
    local job
    job=$(sbatch --parsable ${options[@]+"${options[@]}"} ${last:+"--dependency=afterany:$last"} "$@")
    last=${job%%;*}
}
last=
script=$(dirname "$0")/train.sbatch
if ((warm_ups)); then
    submit --job-name=deq-warmup "--array=0-$((warm_ups - 1))" "$script" sweep "$@" --task=%a
    echo "Warm-ups: job $last"
fi
submit --job-name=deq-method "--array=$warm_ups-$((count - 1))" "$script" sweep "$@" --task=%a
echo "Methods: job $last"
submit --job-name=deq-table --nodes=1 --ntasks=1 --ntasks-per-node=1 --time=30 \
    --wrap "$(printf '%q ' "${command[@]}" --table)"
echo "Table: job $last"
