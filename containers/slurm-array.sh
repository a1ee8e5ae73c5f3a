#!/usr/bin/env bash
# One participant for each task:
#   sbatch --array=1-$(ls -d BIDS_DIR/sub-*/ | wc -l) containers/slurm-array.sh BIDS_DIR OUTPUT_DIR [options]
# BIDS_HMRI names the command; by default, the image in the current folder.
#SBATCH --job-name=bids-hmri
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=00:15:00
set -euo pipefail
source=$(realpath "$1")
mkdir -p "$2"
output=$(realpath "$2")
participants=("$source"/sub-*/)
default=(apptainer run --cleanenv -B "$source:$source:ro" -B "$output")
if [ -n "${TEMPLATEFLOW_HOME:-}" ]; then # --cleanenv would drop it
    templates=$(realpath "$TEMPLATEFLOW_HOME")
    default+=(--env "TEMPLATEFLOW_HOME=$templates" -B "$templates")
fi
for name in SLURM_CPUS_PER_TASK SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU; do # the queue may not confine the job
    [ -z "${!name:-}" ] || default+=(--env "$name=${!name}")
done
default+=(bids-hmri.sif)
exec "${BIDS_HMRI:-${default[@]}}" "$source" "$output" participant \
    --participant-label "$(basename "${participants[SLURM_ARRAY_TASK_ID - 1]}")" "${@:3}"
