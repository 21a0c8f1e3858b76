#!/bin/bash
# A small job that drives the template's jobs. If it runs out of time, submit it again: it resumes.
#   sbatch group.sbatch DATASET OUT [FLAG...]
#SBATCH --job-name=dwireg-group
#SBATCH --cpus-per-task=1
#SBATCH --mem=3G
#SBATCH --time=1-00:00:00
set -euo pipefail
dataset=$1 out=$2
shift 2
# exec lets SLURM's signal reach dwireg, which then cancels its jobs.
exec dwireg bids "$dataset" "$out" group --engine slurm "$@"
