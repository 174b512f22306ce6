"""Polarisation-sensitive OCT at several beam angles (Liu et al. 2024)."""
