#!/usr/bin/env bash
#SBATCH --job-name=mcsflow-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=01:00:00
# Submit from the checkout, with your Firedrake environment active: sbatch benchmarks/scaling.slurm
set -euo pipefail

# All nodes must see the same kernel caches.
export PYOP2_CACHE_DIR=$PWD/results/cache/pyop2
export FIREDRAKE_TSFC_KERNEL_CACHE_DIR=$PWD/results/cache/tsfc

# Strong: 2 million cells. Weak: about 80,000 cells a rank.
./run python benchmarks/scaling.py --launcher "srun -n" --cores "$SLURM_NTASKS" \
  --ranks 8 16 32 64 128 --level 2 --box 3 --refinements 3 --out "results/$SLURM_JOB_ID"
