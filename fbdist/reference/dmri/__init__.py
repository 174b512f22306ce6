"""Diffusion MRI beside the microscopy."""
