"""Starts, rank selection and the one-call interface."""
