"""What is computed from finished streamlines. Points are flat arrays, cut by `offsets`."""
