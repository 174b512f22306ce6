"""Processing every scan of a folder or bucket, unattended."""
