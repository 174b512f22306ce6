"""From the files of a scan to one clean volume: stitching, padding, rings and filters."""
