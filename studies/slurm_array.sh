#!/usr/bin/env bash
# Runs a study as a Slurm job array, and then gathers and analyses it. With `episweep` on the PATH:
#
#   array=$(sbatch --parsable --array=1-100 studies/slurm_array.sh study.toml results/study)
#   sbatch --dependency=afterany:$array studies/slurm_array.sh study.toml results/study
#
# The second job computes whatever the array left undone. If it runs out of time, submit it again.
# `episweep run study.toml --dry-run` says how much time and disk to ask for.

#SBATCH --job-name=episweep
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=01:00:00

set -euo pipefail
study=${1:?give a study file} out=${2:?give a folder for the results}

# With exec, the signal that Slurm sends at the time limit reaches episweep itself.
exec episweep run "$study" --out "$out" --workers "${SLURM_CPUS_PER_TASK:-1}" \
  ${SLURM_ARRAY_TASK_ID:+--shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_MAX"}
