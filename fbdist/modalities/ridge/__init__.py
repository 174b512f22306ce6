"""Ridges: lone labelled axons, found by the curvature of the intensity."""
