# shellcheck shell=bash
# What the trials share: a working folder, a small job, and its local result to compare with.
repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

# Start the trial again under scripts/isolated and the given wrappers, and go to a new folder.
isolate() {
  [ -n "${TRIAL_FOLDER:-}" ] && { cd "$TRIAL_FOLDER" || exit; return; }
  TRIAL_FOLDER=$(mktemp -d)
  trap 'rm -rf "$TRIAL_FOLDER"' EXIT
  TRIAL_FOLDER=$TRIAL_FOLDER CI=true "$repository/scripts/isolated" "$@" "$(realpath "$0")"
  exit
}

run_locally() {
  python3 -c 'import numpy, scipy.ndimage, tifffile
noise = numpy.random.default_rng(0).random((32, 64, 96))
tifffile.imwrite("scan.tif", scipy.ndimage.gaussian_filter(noise, (1, 1, 4)).astype("f4"))'
  printf '%s\n' 'input: {path: scan.tif, voxel_size: 1 um}' 'output: local' 'fod: {cell: 8 um}' \
    'tracking: {seeds: {count: 9000}, max_length: 40 um}' 'exports: [nifti, tck, trx]' 'execution: {block: 16}' >job.yaml
  fbdist run job.yaml --workers 0 >/dev/null 2>&1
}

same_as_local() {
  diff -r -x record -x run.json -x job.yaml -x report.html local "$1"
  echo "PASSED: $2"
}

# Run a job with its input and output on the S3 server that is named, and try what may go wrong.
try_store() {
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
  same_as_local fetched "a run on $1 equals the local run"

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
}
