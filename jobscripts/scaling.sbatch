#!/usr/bin/env bash
# Strong scaling: runs a case on 1, 2, 4, ... ranks and on all that the job has, and writes OUT/scaling.csv.
# The times include start-up, so choose a case that runs for a minute or more on all ranks.
#
#     sbatch scaling.sbatch CASE OUT
#
#SBATCH --job-name=hpccg-scaling
#SBATCH --exclusive
# ---- Site settings: edit this block alone ----
#SBATCH --ntasks=64
#SBATCH --time=02:00:00
# module load ...
hpccg=${HPCCG:-hpccg}
# A stop ends each rank with status 75, for which some sites would kill the others and report 137.
launcher=${HPCCG_LAUNCHER:-srun --wait=60 --kill-on-bad-exit=0}
# ---- End of the site settings ----
set -eu
usage="usage: sbatch scaling.sbatch CASE OUT"
case=${1:?$usage} out=${2:?$usage}
read -ra launch <<<"$launcher"

counts=()
for ((ranks = 1; ranks < SLURM_NTASKS; ranks *= 2)); do counts+=("$ranks"); done

# A few steps fill the cache of compiled code, so that no timed run compiles.
"${launch[@]}" -n "$SLURM_NTASKS" "$hpccg" run "$case" --out "$out/warm-up" --overwrite --walltime 1 || [ $? = 75 ]

echo "ranks,seconds,efficiency" >"$out/scaling.csv"
for ranks in "${counts[@]}" "$SLURM_NTASKS"; do
    began=$(date +%s.%N)
    "${launch[@]}" -n "$ranks" "$hpccg" run "$case" --out "$out/$ranks" --overwrite
    seconds=$(LC_ALL=C awk "BEGIN { print $(date +%s.%N) - $began }")
    alone=${alone:-$seconds}
    LC_ALL=C awk "BEGIN { printf \"%d,%.2f,%.2f\n\", $ranks, $seconds, $alone / $ranks / $seconds }" >>"$out/scaling.csv"
done
cat "$out/scaling.csv"
