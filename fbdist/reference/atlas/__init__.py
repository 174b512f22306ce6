"""An atlas registered to the scan: named regions, a table of structures, and a common space."""
