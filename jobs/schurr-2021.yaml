# Schurr and Mezer 2021: fibre orientation from the glial rows of a Nissl section, and tracking in its plane.
# Their pixels are 0.46 to 0.97 um. Without a slide of your own, make one with
#   fbdist phantom nissl scans/nissl.ome.zarr
input:
  path: ../scans/nissl.ome.zarr
output: ../results/schurr-2021
orientation:
  method: nissl
  sigma: 0 um                 # 3 um for their second data set
  rho: 15 um
fod:
  cell: 200 um                # 50 um for their magnified views
tracking:
  algorithm: fact
  seeds: {spacing: 90 um}     # five a tile; they seed in a region, which seeds.mask gives
  step: 2 um
  max_angle: 60
exports: [tck]
