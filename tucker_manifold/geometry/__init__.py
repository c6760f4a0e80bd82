"""Tucker tensors and their manifold. Imports no other part of the package."""
