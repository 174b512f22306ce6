"""Tracking across blocks: seeding, hand-over and stitching."""
