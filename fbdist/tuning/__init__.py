"""Choosing settings before a run: a first job, a preview of its scales, and a forecast of its cost."""
