"""Another scan of the same sample: an overview around a zoom, or a repeat."""
