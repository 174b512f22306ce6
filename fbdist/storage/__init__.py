"""What fbdist stores: OME-Zarr layers, streamlines and the record of finished work."""
