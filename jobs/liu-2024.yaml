# Dual-angle PS-OCT of serial sections (Liu et al. 2024): a normal view and one tilted by 15 degrees about y.
# To try it, make the scan with
#   fbdist phantom psoct scans/psoct
input:
  voxel_size: {z: 150 um, y: 10 um, x: 10 um}
  views:
    - tilt: 0
      birefringence: ../scans/psoct/normal_birefringence.ome.zarr
      orientation: ../scans/psoct/normal_orientation.ome.zarr
    - tilt: 15
      birefringence: ../scans/psoct/tilted_birefringence.ome.zarr
      orientation: ../scans/psoct/tilted_orientation.ome.zarr
output: ../results/liu-2024
orientation:
  method: psoct
  registration: deformable
mask:
  min_birefringence: 1.0e-4   # the paper leaves out low birefringence, but gives no level; its white matter has 6.2e-4
  max_uncertainty: 15         # not in the paper
fod:
  cell: 0.5 mm
tracking:
  seeds: {spacing: 0.3 mm}
  max_angle: 60
  min_length: 0.3 mm
  max_length: 100 mm
exports: [tck]
