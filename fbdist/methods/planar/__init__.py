"""Registering one section to another, in their plane."""
