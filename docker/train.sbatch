#!/bin/bash
# Train under SLURM, through pre-emptions and time limits. Arguments go to deq-train:
#   sbatch docker/train.sbatch --config imagenet_small --data.root /data/imagenet
#   IMAGE=shine-deq.sif APPTAINER_BIND=/data sbatch --nodes=2 docker/train.sbatch ...
# A requeued job keeps its number, and so finds its own run again.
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

# This script must outlast a pre-emption's SIGTERM, or the job ends before the run is saved.
trap : TERM
# From SLURM 22.05 to 23.02, srun doesn't take --cpus-per-task from the job.
srun --kill-on-bad-exit=1 ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"} \
    "${command[@]}" "$@"
status=$?

# 138 is SIGUSR1: the time limit is near. SLURM itself requeues after a pre-emption, and a
# SIGTERM may be an scancel.
if ((status == 138)); then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
