"""Boxes, block tilings and frames."""
