"""`fbdist view`: Neuroglancer's client, and a result served to it in the precomputed format."""
