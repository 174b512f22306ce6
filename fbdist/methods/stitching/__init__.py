"""Joining overlapping tiles: matching pairs, solving for all, and blending."""
