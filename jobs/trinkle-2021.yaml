# Trinkle et al. 2021: FODs in 150 um cells of a whole mouse brain's micro-CT, and tracking on them.
input:
  path: ../scans/mouse-micro-ct.ome.zarr
  voxel_size: 1.17 um
output: ../results/trinkle-2021
orientation:
  sigma: 7.5 um
  rho: 6.5 um
mask:
  min_intensity: 83           # of their 8-bit scan
  min_confidence: 0.69
fod:
  cell: 150 um
  lmax: 8
  # only: true                # for a whole brain: store nothing per voxel
tracking:
  algorithm: fod_deterministic
  seeds: {count: 200000}
  step: 37.5 um
  max_angle: 35
analysis:
  peaks: true
exports: [nifti, tck]
