"""Tucker tensors and their manifold: points, tangents and checks of derivatives."""
