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
