"""The one section aligner, which also checks a series for damage."""
