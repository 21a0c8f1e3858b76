#!/bin/bash
# Fit each subject in a task of its own. For N subjects:
#   sbatch --array=1-N participants.sbatch DATASET OUT [FLAG...]
#SBATCH --job-name=dwireg-participant
#SBATCH --cpus-per-task=1
#SBATCH --mem=3G
#SBATCH --time=30
set -euo pipefail
dataset=$1 out=$2
shift 2
subjects=("$dataset"/sub-*/)
subject=$(basename "${subjects[SLURM_ARRAY_TASK_ID - 1]}")
dwireg bids "$dataset" "$out" participant --participant-label "$subject" --nprocs "$SLURM_CPUS_PER_TASK" "$@"
