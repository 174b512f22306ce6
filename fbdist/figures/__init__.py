"""All drawing, and one way to save a figure."""
