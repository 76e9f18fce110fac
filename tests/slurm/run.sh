#!/usr/bin/env bash
# Tries the job scripts under a one-node Slurm that lives in namespaces of its own, on loopback, without cgroups.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)

if [ "${1:-}" != inside ]; then
    for program in slurmctld slurmd munged sbatch ip unshare; do
        command -v "$program" >/dev/null ||
            { echo "$program is missing. On Debian: apt-get install slurmctld slurmd slurm-client munge iproute2" >&2; exit 1; }
    done
    [ "$(id -u)" = 0 ] || { echo "Making the namespaces needs root." >&2; exit 1; }
    exec unshare --pid --net --mount --uts --fork --kill-child --mount-proc "$0" inside
fi

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo finds no address for Slurm to listen on
mount -t tmpfs -o ro none /sys/fs/cgroup # out of Slurm's reach
mount -t tmpfs -o mode=755 none /run
work=/run/test
mkdir -p /run/munge "$work"/{state,spool}
cd "$work"
trap '[ $? = 0 ] || tail -n 20 "$work"/*.log "$work"/*.out' EXIT

export SLURM_CONF=$work/slurm.conf HPCCG=$root/.venv/bin/hpccg
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MailProg=/bin/true
MpiDefault=pmix
# A requeued job waits until its credential has expired.
AuthInfo=cred_expire=5
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=localhost Default=YES State=UP
END
echo CgroupPlugin=disabled >"$work/cgroup.conf"
mungekey --create --keyfile="$work/munge.key"
munged --force --key-file="$work/munge.key" --log-file="$work/munged.log" --seed-file="$work/munged.seed"
slurmctld
slurmd

within() { # SECONDS COMMAND...
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        [ "$SECONDS" -lt "$deadline" ] || { echo "Timed out: ${*:2}" >&2; return 1; }
        sleep 1
    done
}
node_is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }
within 30 node_is_idle || {
    echo "The node did not come up. $(slurmd -V) must be 24.05 or later, to run with no cgroup plugin." >&2
    exit 1
}

"$HPCCG" example lj
sed 's/^steps = 5000$/steps = 600000/; s/every = 500 /every = 50000 /' case.toml >long.toml
sed 's/temperature = 1.2/temperature = @VALUE@/' case.toml >template.toml

echo "Requeueing"
sbatch --ntasks=2 --time=2 --signal=B:USR1@70 --output=requeue.out "$root/jobscripts/requeue.sbatch" run long.toml requeued
within 900 queue_is_empty
grep -E "stopped early|requeueing|restarting|Done" requeue.out
grep -q requeueing requeue.out
sbatch --ntasks=2 --output=unbroken.out "$root/jobscripts/requeue.sbatch" run long.toml unbroken
within 900 queue_is_empty
cmp requeued/thermo.csv unbroken/thermo.csv

echo "Sweep and scaling"
sbatch --ntasks=1 --array=0-1 --output=sweep-%a.out "$root/jobscripts/sweep.sbatch" run template.toml swept 1.1 1.3
sbatch --ntasks=2 --output=scaling.out "$root/jobscripts/scaling.sbatch" case.toml scaled
within 300 queue_is_empty
grep Done sweep-0.out sweep-1.out
[ "$(grep -c , scaled/scaling.csv)" = 3 ]
echo "The job scripts work under $(sinfo --version)."
