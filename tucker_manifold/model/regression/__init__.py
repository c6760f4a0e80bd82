"""Regression with a coefficient of low Tucker rank."""
