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
# With diffusion MRI of the same brain, remove the marks below. Theirs is 150 um, 30 directions, b = 3000.
# dmri:
#   path: ../scans/dwi.nii.gz
#   bvals: ../scans/dwi.bval
#   bvecs: ../scans/dwi.bvec
#   denoise: true
#   lmax: 4
#   registration: syn
#   carry: interpolate
#   tracking: {seeds: {count: 200000}, step: 37.5 um, max_angle: 35}
exports: [nifti, tck]
