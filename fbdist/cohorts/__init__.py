"""Comparing results, and groups of animals."""
