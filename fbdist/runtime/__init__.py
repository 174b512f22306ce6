"""Where tasks run. Knows the work protocol and no science; the only package that imports Ray."""
