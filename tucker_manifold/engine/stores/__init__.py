"""Observed data, and a map-reduce over its blocks."""
