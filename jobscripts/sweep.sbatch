#!/usr/bin/env bash
# A parameter sweep as a job array. Task N puts the Nth value in place of @VALUE@ in the case, and writes to OUT/VALUE.
#
#     sbatch --array=0-2 sweep.sbatch run|coarsen|map TEMPLATE OUT 0.8 1.0 1.2
#
#SBATCH --job-name=hpccg-sweep
#SBATCH --requeue
#SBATCH --open-mode=append
# ---- Site settings: edit this block alone ----
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
walltime=03:55:00 # a little less than --time
# module load ...
hpccg=${HPCCG:-hpccg}
# A stop ends each rank with status 75, for which some sites would kill the others and report 137.
launcher=${HPCCG_LAUNCHER:-srun --wait=60 --kill-on-bad-exit=0}
# ---- End of the site settings ----
set -eu
usage="usage: sbatch --array=0-N sweep.sbatch run|coarsen|map TEMPLATE OUT VALUE..."
command=${1:?$usage} template=${2:?$usage} out=${3:?$usage}
values=("${@:4}")
value=${values[${SLURM_ARRAY_TASK_ID:?$usage}]:?there are more array tasks than values}
read -ra launch <<<"$launcher"

# Beside the template, since a case names its inputs relative to itself.
text=$(<"$template")
[[ $text == *@VALUE@* ]] || { echo "$template has no @VALUE@ to replace." >&2; exit 2; }
case=${template%.toml}.$value.toml
echo "${text//@VALUE@/$value}" >"$case"

status=0
"${launch[@]}" "$hpccg" "$command" "$case" --out "$out/$value" --restart --walltime "$walltime" || status=$?
if [ "$status" = 75 ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
