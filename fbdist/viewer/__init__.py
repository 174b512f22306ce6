"""`fbdist view` and `publish`: Neuroglancer's client, and a result in its precomputed format."""
