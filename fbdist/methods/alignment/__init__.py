"""Registering two images of one sample on mutual information, in two or three dimensions."""
