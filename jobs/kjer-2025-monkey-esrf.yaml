# Kjer et al. 2025: monkey white matter at ESRF (100 nm), with the scale space.
# The downsampling, scales and gamma are the paper's. It draws regions and picks lengths for each sample,
# so those below are starting points.
input:
  path: ../scans/monkey-esrf.ome.zarr
  voxel_size: 100 nm
  downsample: 4
output: ../results/kjer-2025-monkey-esrf
orientation:
  scales: kjer
  gamma: 0.30
  truncate: 2                 # the kernel sizes of its Table 2 are 4 rho + 1 voxels
# mask: {path: tissue.nii.gz, minus: vessels.nii.gz}
tracking:
  algorithm: fact
  seeds: {spacing: 6 vox}     # they seed at one end of the sample: add mask: left.nii.gz
  # include: right.nii.gz     # and keep what reaches the other
  min_length: 15 um
analysis:
  histogram: {pole: z}        # the axis along which the fewest fibres run
  measures: {maps: [fa]}
  clusters: {distance: 8 um, min_size: 5}
  # compare: true             # with two or more regions
exports: [trx]
