"""Diffusion MRI: its models, and what it takes to compare them with microscopy."""
