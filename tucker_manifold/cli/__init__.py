"""The `tucker-manifold` command."""
