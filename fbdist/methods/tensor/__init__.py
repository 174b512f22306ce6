"""The structure tensor."""
