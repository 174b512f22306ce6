# A scan beside diffusion MRI of the same sample. Make the pair with
#   fbdist phantom paired scans/paired.ome.zarr
input:
  path: ../scans/paired.ome.zarr
output: ../results/dmri
orientation:
  sigma: 1 vox
  rho: 2 vox
mask:
  min_intensity: 135
fod:
  cell: 3 vox
tracking:
  seeds: {spacing: 4 vox}
  min_length: 0.5 mm
  max_length: 6 mm
dmri:
  path: ../scans/paired.ome.zarr/mri/dwi.nii.gz
  bvals: ../scans/paired.ome.zarr/mri/dwi.bval
  bvecs: ../scans/paired.ome.zarr/mri/dwi.bvec
  registration: deformable
  tracking:
    cutoff: 0.6
    min_length: 0.5 mm
exports: [nifti, tck]
