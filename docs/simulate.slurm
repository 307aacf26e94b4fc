#!/usr/bin/env bash
# A simulation or a sweep on several machines. Submit it from a folder that all of them share, with
# fedecg's environment active. The network between them must be trusted: see docs/simulation.md.
#
#   sbatch docs/simulate.slurm simulate --data ptbxl --task diagnosis --clients 1000 --out runs/big
#   sbatch docs/simulate.slurm sweep strategies.toml --out runs/strategies
#
# With GPUs, start a rank for each: RANKS_PER_NODE=4 sbatch --gpus-per-node=4 ... --workers 2
#
#SBATCH --job-name=fedecg
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=12:00:00
set -euo pipefail

# torchrun restarts a killed rank by itself. A job that Slurm has requeued is new to it.
if [[ ${1:-} == simulate && ${SLURM_RESTART_COUNT:-0} -gt 0 ]]; then
  set -- "$@" --resume
fi

# A static rendezvous, since c10d's unpickles what other machines send.
first=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 \
  bash -c 'exec torchrun --node-rank "$SLURM_NODEID" "$@"' torchrun \
  --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node "${RANKS_PER_NODE:-1}" --max-restarts 3 \
  --master-addr "$first" --master-port "$((20000 + SLURM_JOB_ID % 10000))" \
  -m fedecg "$@"
