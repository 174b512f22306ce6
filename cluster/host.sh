#!/usr/bin/env bash
# Make plain hosts into a cluster. Copy one secret to ~/.ray/auth_token on each, and leave these running:
#   on 10.0.0.1:  cluster/host.sh 10.0.0.1             (the head)
#   on 10.0.0.2:  cluster/host.sh 10.0.0.2 10.0.0.1
# Then, on either: RAY_AUTH_MODE=token fbdist run job.yaml --address 10.0.0.1:6379
set -euo pipefail
own=${1:?usage: host.sh OWN_ADDRESS [HEAD_ADDRESS]}
role=(--head --port=6379 --include-dashboard=false)
[ $# -lt 2 ] || role=(--address="$2:6379")
ulimit -n "$(ulimit -Hn)"  # each worker holds two of the head's files open, and the usual limit is 1,024
export PYTHONUNBUFFERED=1 RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
exec ray start "${role[@]}" --block --node-ip-address="$own" --object-store-memory=$((256 << 20)) --disable-usage-stats
