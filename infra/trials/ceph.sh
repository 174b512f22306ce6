#!/usr/bin/env bash
# Run a job with its input and output on Ceph's gateway. Needs Debian's radosgw, ceph-mon and ceph-osd.
set -euo pipefail
# shellcheck source=infra/trials/common.sh
. "$(dirname "$0")/common.sh"
isolate "$repository/infra/local-s3" ceph

try_store Ceph
