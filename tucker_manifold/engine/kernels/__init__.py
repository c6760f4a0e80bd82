"""Passes over a block as vectorised machine code. Only ``policy`` is free of Numba."""
