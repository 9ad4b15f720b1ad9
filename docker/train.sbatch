#!/bin/bash
# Train under SLURM, through pre-emptions and time limits. Arguments go to deq-train:
#   sbatch docker/train.sbatch --config imagenet_small --data.root /data/imagenet
#   IMAGE=shine-deq.sif APPTAINER_BIND=/data sbatch --nodes=2 docker/train.sbatch ...
# A requeued job keeps its number, and so finds its own run again.
# In an array, each task's number is its seed, and stands for %a in the arguments.
#SBATCH --job-name=deq
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

command=(deq-train)
if [[ -n "${IMAGE:-}" ]]; then
    command=(apptainer exec --nv "$IMAGE" deq-train)
fi

job=$SLURM_JOB_ID
if [[ -n "${SLURM_ARRAY_TASK_ID:-}" ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID # One task's own number is the whole array's.
    if [[ "${1:--}" != -* && "$1" != fit ]]; then
        : # Only training takes a seed.
    elif [[ " $*" != *" --seed"[=\ ]* ]]; then
        set -- "$@" "--seed=$SLURM_ARRAY_TASK_ID"
    elif [[ "$*" != *%a* ]]; then
        echo "warning: all tasks of this array train the same run; leave out --seed, or use %a" >&2
    fi
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi

# A run that stops before its end writes here how many steps it has saved.
DEQ_PROGRESS_FILE=$PWD/.deq-progress-$job
: 2>/dev/null >"$DEQ_PROGRESS_FILE" || DEQ_PROGRESS_FILE=$(mktemp)
export DEQ_PROGRESS_FILE

# This script must outlast a pre-emption's SIGTERM, or the job ends before the run is saved.
terminated=
trap terminated=1 TERM
# From SLURM 22.05 to 23.02, srun doesn't take --cpus-per-task from the job.
srun --kill-on-bad-exit=1 ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"} \
    "${command[@]}" "$@"
status=$?
steps=$(cat "$DEQ_PROGRESS_FILE")
rm -f "$DEQ_PROGRESS_FILE"

# SLURM itself requeues after a pre-emption, and a SIGTERM may be an scancel.
if [[ -n "$terminated" ]]; then
    exit "$status"
fi
# srun answers a rank's death with SIGTERM to the others, and may report that signal as the cause.
if ((status == 143 && ${SLURM_NTASKS:-1} > 1)) && [[ -z "$steps" ]]; then
    echo "error: a rank failed or was killed, perhaps for lack of memory; see the lines above" >&2
    exit 1
fi
# 138 is SIGUSR1: the time limit is near. An unfinished run with 0 has used up run.max_minutes.
if ((status == 138)) || [[ "$status" == 0 && -n "$steps" ]]; then
    # The first start may have spent its time on caches, which the next one will find.
    if ((${steps:-0} == 0 && ${SLURM_RESTART_COUNT:-0} > 0)); then
        echo "error: this start was stopped after $SECONDS s and made no progress, so the job is" \
            "not requeued. The signal comes 5 minutes before the limit; ask for more --time" >&2
        exit 1
    fi
    exec scontrol requeue "$job"
fi
exit "$status"
