"""Likelihoods of one cell, one a file. Imports no other part of the package."""
