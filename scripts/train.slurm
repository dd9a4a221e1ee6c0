#!/usr/bin/env bash
# From the checkout: sbatch scripts/train.slurm DATA --out RUN_DIR [other flags of torchgst fit]
# RUN_DIR must be on a file system that all nodes share. Submit the same line again to continue a run.
#SBATCH --job-name=torchgst
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=TERM@60
set -euo pipefail

first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
# Some Slurm versions do not pass --cpus-per-task from sbatch to srun, which would leave the task one core.
srun --cpus-per-task "${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit "${VENV:-.venv}/bin/torchrun" \
    --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node "${PROCESSES_PER_NODE:-gpu}" \
    --rdzv-backend c10d --rdzv-id "$SLURM_JOB_ID" --rdzv-endpoint "$first_node:$((20000 + SLURM_JOB_ID % 10000))" \
    scripts/train.py "$@" --resume
