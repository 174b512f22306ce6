"""The Python surface. Users reach it through the names in `fbdist`."""
