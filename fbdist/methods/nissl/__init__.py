"""Nissl-based structure tensor analysis (Schurr and Mezer 2021), as functions of arrays."""
