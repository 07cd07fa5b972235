"""Spatial correlation and the OFDM grid, in NumPy."""
