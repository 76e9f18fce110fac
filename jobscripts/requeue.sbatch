#!/usr/bin/env bash
# Runs a case for as many time limits as it takes: it checkpoints before each, and puts itself back in the queue.
#
#     sbatch requeue.sbatch run|coarsen|map CASE OUT
#
#SBATCH --job-name=hpccg
#SBATCH --requeue
#SBATCH --open-mode=append
# ---- Site settings: edit this block alone ----
#SBATCH --ntasks=32
#SBATCH --time=12:00:00
# Seconds of warning, which must be enough to write a checkpoint:
#SBATCH --signal=B:USR1@300
# module load ...
hpccg=${HPCCG:-hpccg}
# A stop ends each rank with status 75, for which some sites would kill the others and report 137.
launcher=${HPCCG_LAUNCHER:-srun --wait=60 --kill-on-bad-exit=0}
# ---- End of the site settings ----
set -u
usage="usage: sbatch requeue.sbatch run|coarsen|map CASE OUT"
read -ra launch <<<"$launcher"

# A shell runs its traps only between commands, so the job goes in the background, and `wait` returns at a signal.
"${launch[@]}" "$hpccg" "${1:?$usage}" "${2:?$usage}" --out "${3:?$usage}" --restart &
job=$!
warned=false
trap 'warned=true; kill -USR1 "$job"' USR1
wait "$job"
while kill -0 "$job" 2>/dev/null; do wait "$job"; done
wait "$job"
status=$?

if [ "$status" = 75 ] && "$warned"; then
    echo "Stopped before the time limit; requeueing."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
