"""Derivatives from PyTorch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...extras import require
from ...manifold.multilinear import Array
from .base import Arrays, Backend, Result


class TorchBackend(Backend):
    """A function of PyTorch tensors. The gradients of its own parameters are left alone."""

    name = namespace = short = "torch"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._torch = require("torch", "backend='torch'")

    def _tensors(self, arrays: Arrays) -> list[Any]:
        """Return copies, so that a function which works in place harms no array of ours."""
        return [self._torch.from_numpy(np.array(x, self.dtype, order="C")) for x in arrays]

    def apply(self, function: Callable[[Any], Result], arrays: Arrays) -> Result:
        with self._torch.no_grad():
            return function(self.argument(self._tensors(arrays)))

    def _gradient(self, value: Any, leaves: list[Any], *, traced: bool = False) -> list[Any] | None:
        if not getattr(value, "requires_grad", False):
            return None
        parts = self._torch.autograd.grad(value, leaves, allow_unused=True, create_graph=traced)
        if all(part is None for part in parts):
            return None
        pairs = zip(leaves, parts, strict=True)
        return [self._torch.zeros_like(leaf) if part is None else part for leaf, part in pairs]

    def _traced(self, arrays: Arrays) -> tuple[Any, list[Any]]:
        leaves = [tensor.requires_grad_() for tensor in self._tensors(arrays)]
        return self._call(leaves), leaves

    def _differentiate(self, arrays: Arrays) -> tuple[float, list[Array] | None]:
        with self._torch.enable_grad():
            value, leaves = self._traced(arrays)
        gradient = self._gradient(value, leaves)
        number = value.detach() if self._torch.is_tensor(value) else value
        return float(number), gradient and list(map(_in_numpy, gradient))

    def _curve(self, arrays: Arrays, directions: Arrays) -> list[Array]:
        with self._torch.enable_grad():
            value, leaves = self._traced(arrays)
            if self._has_own_backward(value):  # It may leave PyTorch, which would go unnoticed.
                raise NotImplementedError
            gradient = self._gradient(value, leaves, traced=True) or []
            pairs = zip(gradient, self._tensors(directions), strict=False)
            product = self._gradient(sum((g * v).sum() for g, v in pairs), leaves)
        if product is None:  # The function is linear.
            return [np.zeros(array.shape) for array in arrays]
        return list(map(_in_numpy, product))

    def _has_own_backward(self, value: Any) -> bool:
        """Tell whether a value was computed through a user's ``torch.autograd.Function``."""
        nodes, seen = [getattr(value, "grad_fn", None)], set[Any]()
        while nodes:
            node = nodes.pop()
            if isinstance(node, self._torch.autograd.function.BackwardCFunction):
                return True
            if node is not None and node not in seen:
                seen.add(node)
                nodes += [earlier for earlier, _ in node.next_functions]
        return False


def _in_numpy(tensor: Any) -> Array:
    return np.asarray(tensor.numpy(force=True), dtype=float)
