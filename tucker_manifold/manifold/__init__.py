"""Tucker tensors and their manifold. Nothing here knows of data, losses or statistics.

The geometry, in the order in which to read it:

- ``multilinear``: unfoldings, mode products and contractions of plain arrays.
- ``ranks``: which Tucker ranks exist, and the dimension of their manifold.
- ``point``: points and tangents, each a core and one matrix a mode.
- ``tangent``: the Riemannian gradient and Hessian, and coordinates on a tangent space.
- ``approximation``: the HOSVD, the retraction that it gives, and HOOI.
- ``manifold``: all of these as a pymanopt manifold.
- ``checks``: finite differences, to test a cost's derivatives.

Behind the arithmetic of points:

- ``libraries``: the few operations in which NumPy, autograd, PyTorch and JAX differ.
- ``arithmetic``: sums and products of cores and factors, in any of them.
- ``rounding``: the rank that a tolerance allows, and the derivatives of a rounding.

What solvers and inference build on it:

- ``tied``: modes that share one factor.
- ``cell_lists``: multilinear algebra on a list of cells.
- ``jacobian``: the derivatives of cells in the core and the factors.
- ``subspace``: the leading bases of a tensor's modes.
- ``charts``: coordinates for costs that are badly conditioned.
- ``varimax``: a rotation that makes factors easier to read.
"""
