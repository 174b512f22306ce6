"""The kinds of region, and how they combine."""
