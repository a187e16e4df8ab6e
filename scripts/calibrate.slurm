#!/bin/bash
# Calibrate on one GPU:  sbatch scripts/calibrate.slurm out/train-123/emulator.fgp --observed shot.csv
# Submit from the repository's root, with torchfgp's environment active. Add your site's --partition and --account.
#SBATCH --job-name=torchfgp-calibrate
#SBATCH --gpus=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=04:00:00
# Five minutes before the limit, interrupt sampling, which then saves the draws that it has.
#SBATCH --signal=INT@300
set -euo pipefail

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$HOME/.cache/torchfgp}"
srun --cpus-per-task="$OMP_NUM_THREADS" python scripts/calibrate.py --device cuda --out "out/calibrate-$SLURM_JOB_ID" "$@"
