#!/usr/bin/env bash
# Run cluster/slurm.sbatch under a private Slurm of two nodes, each with a network namespace of its own: two
# jobs side by side, one of them requeued part way. Then try cluster/host.sh on the same two hosts.
# Needs root, and Debian's slurm-wlm and munge.
set -euo pipefail
# shellcheck source=infra/trials/common.sh
. "$(dirname "$0")/common.sh"
isolate unshare --uts --mount
trap 'tail -n 30 ./*.log' ERR

# `ray start` adds no node while Ray is confined to loopback. The link between the nodes is all that is in reach.
export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1
hostname one
printf '%s\n' '127.0.0.1 localhost' '10.77.0.1 one' '10.77.0.2 two' >hosts
mount --bind hosts /etc/hosts
unshare --net --uts sleep infinity &
two=(nsenter --target $! --net --uts)
sleep 1
ip link add one type veth peer name two netns $!
ip address add 10.77.0.1/24 dev one && ip link set one up
"${two[@]}" sh -c 'hostname two; ip address add 10.77.0.2/24 dev two; ip link set two up; ip link set lo up'
# Ray finds a node's address by looking up the route to this one, which here is the node itself.
ip route add local 8.8.8.8 dev lo src 10.77.0.1
"${two[@]}" ip route add local 8.8.8.8 dev lo src 10.77.0.2

mungekey --create --keyfile="$PWD/munge.key"
munged --foreground --force --key-file="$PWD/munge.key" --socket="$PWD/munge" --pid-file="$PWD/munge.pid" \
  --seed-file="$PWD/munge.seed" 2>/dev/null &
export SLURM_CONF=$PWD/slurm.conf
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=one
AuthInfo=socket=$PWD/munge,cred_expire=20
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool-%n
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=5
MessageTimeout=60
NodeName=one,two CPUs=2 RealMemory=8000
PartitionName=all Nodes=one,two Default=YES
END
mkdir state spool-one spool-two
sleep 1
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D -N one >one.log 2>&1 &
"${two[@]}" slurmd -D -N two >two.log 2>&1 &
run_locally

submit() {
  sbatch --parsable --cpus-per-task=1 "$2" --output="$1.log" \
    "$repository/cluster/slurm.sbatch" run job.yaml --output "$1"
}
first=$(submit requeued --mem-per-cpu=3800M)
until grep -q "orientation: 0/" requeued.log 2>/dev/null; do [ -n "$(squeue -h -j "$first")" ]; sleep 0.5; done
scancel --batch --signal=USR1 "$first"  # as Slurm does before the time limit
until [ "$(squeue -h -j "$first" -o %t)" = PD ]; do [ -n "$(squeue -h -j "$first")" ]; sleep 1; done
scontrol update JobId="$first" StartTime=now
submit neighbour --mem=3800M >/dev/null
until [ "$(squeue -h -t R | wc -l)" = 2 ]; do [ -n "$(squeue -h)" ]; sleep 1; done
squeue
while [ -n "$(squeue -h)" ]; do sleep 2; done
grep -v '^[0-9:]\{8\} ' requeued.log
scontrol show job "$first" | grep -q 'Restarts=1 .*ExitCode=0:0'
grep -q '"nodes": 2' requeued/run.json neighbour/run.json
same_as_local requeued "a requeued job resumes, and equals the local run"
same_as_local neighbour "so does a job on the same nodes at the same time"

mkdir -p ~/.ray && od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >~/.ray/auth_token
"$repository/cluster/host.sh" 10.77.0.1 >head.log 2>&1 &
"${two[@]}" "$repository/cluster/host.sh" 10.77.0.2 10.77.0.1 >host.log 2>&1 &
until grep -q "runtime started" host.log; do kill -0 $!; sleep 1; done
RAY_AUTH_MODE=token fbdist run job.yaml --output plain --address 10.77.0.1:6379 >plain.log 2>&1
grep -q '"nodes": 2' plain/run.json
same_as_local plain "two plain hosts equal the local run"
