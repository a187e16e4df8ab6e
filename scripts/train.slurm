#!/bin/bash
# Fit an emulator on one GPU:  sbatch scripts/train.slurm --inputs design.csv --outputs curves.npy
# Submit from the repository's root, with torchfgp's environment active. Add your site's --partition and --account.
#SBATCH --job-name=torchfgp-train
#SBATCH --gpus=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=01:00:00
set -euo pipefail

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$HOME/.cache/torchfgp}"
srun --cpus-per-task="$OMP_NUM_THREADS" python scripts/train.py --device cuda --out "out/train-$SLURM_JOB_ID" "$@"
