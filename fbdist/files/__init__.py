"""Bytes and text at a path or URL."""
