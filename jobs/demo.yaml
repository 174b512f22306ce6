# The demo: a fornix rendered as a scan. Make the scan with
#   fbdist phantom fornix scans/fornix.ome.zarr
input:
  path: ../scans/fornix.ome.zarr
output: ../results/demo
orientation:
  sigma: 1 vox
  rho: 2.5 vox
mask:
  min_intensity: 75
fod:
  cell: 8 um
tracking:
  seeds: {spacing: 3 vox}
  min_length: 60 um
exports: [nifti, tck]
execution:
  block: 96
