"""Passes over a block as vectorised machine code. ``policy`` and ``source`` are free of Numba."""
