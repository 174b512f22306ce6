"""Figures that a user composes from a result: what is shown, and from where."""
