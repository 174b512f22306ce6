"""Measured maps of angles, as PS-OCT and ready fields both take them."""
