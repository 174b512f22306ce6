#!/usr/bin/env bash
# Bring Ray up across the allocation, and run an fbdist command on it:
#   sbatch --nodes=8 --mem-per-cpu=2500M cluster/slurm.sbatch run job.yaml
#   sbatch --mem=40G cluster/slurm.sbatch sweep inbox --job template.yaml --output results
# The memory is yours to give, as Slurm refuses --mem beside a script's --mem-per-cpu.
# `fbdist` and `ray` must be on the PATH, or else set FBDIST_EXEC="apptainer exec fbdist.sif".
#SBATCH --job-name=fbdist
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail
export FBDIST_EXEC=${FBDIST_EXEC:-} PYTHONUNBUFFERED=1
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
[ -z "${SLURM_MEM_PER_NODE:-}" ] || unset SLURM_MEM_PER_CPU  # inherited by a job that a job submits; srun refuses both

# Nodes may be shared. So the token, the ports and the folders are this job's own, and Ray is told only of
# the cores and memory that Slurm granted.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_memory_monitor_refresh_ms=0 RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0
own_address() { getent ahostsv4 "$(hostname)" | awk '$1 !~ /^127\./ {print $1; n++; exit} END {if (!n) print "127.0.0.1"}'; }
free_port() {
  while port=$(shuf -n1 -i 15000-32000) && grep -qs "$(printf ':%04X ' "$port")" /proc/net/tcp{,6}; do :; done
  echo "$port"
}

start_ray() {
  ulimit -n "$(ulimit -Hn)"  # each worker holds two of the head's files open, and the usual limit is 1,024
  folder=$(mktemp -d /tmp/fbdist.XXXXXX)  # short, as it holds sockets
  trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$folder"' EXIT
  # A head probes cloud metadata addresses unless its home holds this file.
  [ "$1" != --head ] || { echo '{}' >"$folder/ray_bootstrap_config.yaml"; home=$folder; }
  $FBDIST_EXEC env HOME="${home:-$HOME}" PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}" ray start "$@" \
    --block --node-ip-address="$(own_address)" --temp-dir="$folder" --num-gpus=0 --disable-usage-stats \
    --object-store-memory=$((256 << 20)) --min-worker-port=0 --max-worker-port=0 --include-log-monitor=false \
    --dashboard-agent-listen-port="$(free_port)" --dashboard-agent-grpc-port="$(free_port)" \
    --runtime-env-agent-port="$(free_port)" --metrics-export-port="$(free_port)" &
  wait $!
}
# shellcheck disable=SC2329  # srun calls it
start_workers() {
  megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_ON_NODE))}
  memory=()
  ((megabytes == 0)) || memory=(--memory=$(((megabytes - 1536) << 20)))  # the rest is for Ray and the coordinator
  for _ in 1 2 3; do  # on a busy node, Ray may miss its own time limits while it starts
    (start_ray --address="$1" --num-cpus="$SLURM_CPUS_ON_NODE" "${memory[@]}" >/dev/null) && break
  done
}
export -f own_address free_port start_ray start_workers

log=$(mktemp)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -f "$log"' EXIT
for _ in 1 2 3; do
  address=$(own_address):$(free_port)
  start_ray --head --port="${address#*:}" --ray-client-server-port="$(free_port)" --num-cpus=0 --include-dashboard=false >"$log" 2>&1 &
  while kill -0 $! 2>/dev/null; do
    grep -q "runtime started" "$log" && break 2
    sleep 1
  done
done
kill -0 $! 2>/dev/null || { cat "$log"; exit 1; }
srun --ntasks="$SLURM_JOB_NUM_NODES" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --export=ALL --no-kill \
  --kill-on-bad-exit=0 --wait=0 --quiet bash -c "start_workers $address" &
workers=$!

$FBDIST_EXEC fbdist "$@" --address "$address" &
coordinator=$! stop='' status=0
# Shortly before the time limit, stop cleanly and go back into the queue. The next start resumes.
trap 'stop=requeue' USR1
trap 'stop=cancel' TERM
while [ -z "$stop" ] && kill -0 $coordinator 2>/dev/null; do
  kill -0 $workers 2>/dev/null || { echo "Ray has ended on every node." >&2; break; }
  sleep 1 || true
done
kill $coordinator 2>/dev/null || true
wait $coordinator || status=$?
if [ "$stop" = requeue ] && ((status > 128)); then scontrol requeue "$SLURM_JOB_ID"; fi
exit $status
