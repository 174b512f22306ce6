"""Particles, and the kernels that move them through a field."""
