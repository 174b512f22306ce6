"""Measures of FODs, regions and bundles."""
