"""Data and a family, as value, gradient and Hessian."""
