"""Array mathematics and compiled kernels. Knows nothing of Ray or storage."""
