"""Dual-angle PS-OCT: true 3D fibre axes."""
