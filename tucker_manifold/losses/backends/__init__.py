"""The libraries that differentiate a user's function: autograd, PyTorch and JAX."""

from __future__ import annotations

from .autograd import AutogradBackend
from .base import Backend
from .jax import JaxBackend
from .torch import TorchBackend

_BACKENDS: dict[str, type[Backend]] = {
    kind.name: kind for kind in (AutogradBackend, TorchBackend, JaxBackend)
}


def backend_named(name: str) -> type[Backend]:
    """Return the back end of a name, or refuse the name."""
    if not isinstance(name, str) or name not in _BACKENDS:
        raise ValueError(f"backend must be one of {list(_BACKENDS)}, not {name!r:.60}.")
    return _BACKENDS[name]
