#!/usr/bin/env bash
# Run a job with its input and output on Ceph's gateway. Needs Debian's radosgw, ceph-mon and ceph-osd.
set -euo pipefail
# shellcheck source=infra/trials/common.sh
. "$(dirname "$0")/common.sh"
isolate "$repository/infra/local-s3" ceph

s3() { python3 -c "import s3fs; s3 = s3fs.S3FileSystem(config_kwargs={'request_checksum_calculation': 'when_required'}); $1"; }
refused() {
  local status=0 began=$SECONDS
  "$@" || status=$?
  echo "exit status $status after $((SECONDS - began)) s"
  ((status == 2))
}
run_locally
s3 's3.put("scan.tif", "trial/scan.tif"); s3.put("job.yaml", "trial/job.yaml")'
fbdist run s3://trial/job.yaml --output s3://trial/out --workers 2 2>/dev/null
s3 's3.get("trial/out/", "fetched/", recursive=True)'
same_as_local fetched "a run on Ceph equals the local run"

s3 's3.pipe("trial/out/fa.ome.zarr/0/c/1/1/1", b"damage"); s3.rm_file("trial/out/exports/streamlines.tck")'
fbdist verify s3://trial/out 2>/dev/null && exit 1
fbdist run s3://trial/job.yaml --output s3://trial/out --workers 0 --set fod.lmax=4 >/dev/null 2>&1
fbdist run s3://trial/job.yaml --output s3://trial/out --workers 0 >/dev/null 2>&1
s3 's3.get("trial/out/", "mended/", recursive=True)'
same_as_local mended "damage is mended, and outdated stages are replaced"

refused env AWS_SECRET_ACCESS_KEY=a-wrong-secret fbdist run job.yaml --output s3://trial/other
refused env AWS_ACCESS_KEY_ID=a-wrong-key fbdist run job.yaml --output s3://trial/other
refused fbdist run job.yaml --output s3://no-such-bucket/out
echo "PASSED: wrong credentials and a wrong bucket are refused"
