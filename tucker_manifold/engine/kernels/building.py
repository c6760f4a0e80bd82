"""Compile a kernel once, keep it on disk, and say when that is going on."""

from __future__ import annotations

import hashlib
import logging
import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

FAST = {"reassoc", "contract", "nsz"}  # Sums may be reordered. NaN and infinity keep their meaning.
inlined = numba.njit(forceinline=True, error_model="numpy", fastmath=FAST)

_LOG = logging.getLogger("tucker_manifold")
# Numba would notice a change only in the kernel's own file.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_built: dict[tuple[str, str], Any] = {}
_lock, _announced = threading.Lock(), False
if hasattr(os, "register_at_fork"):  # A child must not inherit a compiler that is half done.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _widest_vectors(context: Any) -> Any:
    """Let the calling kernel use vectors of 512 bits, where LLVM would by default stop at 256."""

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # The set's own method is used, since llvmlite accepts only attributes with no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.void(), mark


def _prefetch(context: Any, values: Any, index: Any) -> Any:
    """Ask for the cache line of an array's entry, and go on. The index may lie past the end."""

    def ask(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), cgutils.voidptr_t)
        reading, near, data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, reading, near, data])

    return numba.void(values, numba.intp), ask


def _borrowed(context: Any, arrays: Any) -> Any:
    """Return a kernel's arguments, as arrays or tuples of them, with no count of their references.

    Every slice would raise and lower that count. The caller keeps the arguments alive.
    """

    def strip(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Tuple | numba.types.UniTuple):
            parts = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
            return context.make_tuple(builder, kind, [strip(context, builder, *p) for p in parts])
        place = context.data_model_manager[kind].get_field_position("meminfo")
        return builder.insert_value(value, value.type.elements[place](None), place)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return strip(context, builder, arrays, arguments[0])

    return arrays(arrays), emit


borrowed: Any = intrinsic(_borrowed)
use_widest_vectors: Any = intrinsic(_widest_vectors)
prefetch: Any = intrinsic(_prefetch)


def read(dimensions: int, kind: Any = numba.float64) -> Any:
    """Return the type of an array in C order that a kernel only reads."""
    return numba.types.Array(kind, dimensions, "C", readonly=True)


def written(dimensions: int, kind: Any = numba.float64) -> Any:
    """Return the type of an array in C order that a kernel changes."""
    return numba.types.Array(kind, dimensions, "C")


class _Announcer(event.Listener):
    def __init__(self, kept: bool) -> None:
        self._kept = kept

    def on_start(self, compilation: Any) -> None:
        global _announced
        if not _announced:
            _announced = True
            _LOG.warning(
                "tucker_manifold: compiling a kernel, which takes a few seconds. %s",
                "Later fits reuse it."
                if self._kept
                else "To keep it, set NUMBA_CACHE_DIR to a folder that can be written.",
            )

    def on_end(self, compilation: Any) -> None:
        """Say nothing more."""


def built(function: Callable[..., Any], signature: tuple[Any, ...], variant: str = "") -> Any:
    """Return a function as machine code that releases the interpreter's lock."""
    key = (function.__name__, variant)
    if key not in _built:
        with _lock:
            if key not in _built:
                _built[key] = _compile(function, signature, variant)
    return _built[key]


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], variant: str) -> Any:
    # The name is that of the cached file and of the machine code, so no two variants may share it.
    digest = hashlib.sha256(_SOURCES + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": FAST}

    def compiled(*, kept: bool) -> Any:
        kernel = numba.njit(function, cache=kept, **options)
        with event.install_listener("numba:compile", _Announcer(kept)):
            try:
                kernel.compile(signature)
            except (EOFError, pickle.UnpicklingError):  # A cache file is damaged, so empty it.
                kernel.recompile()
                kernel.compile(signature)
        return kernel

    try:
        kernel = compiled(kept=True)
    except (RuntimeError, OSError):  # No folder, or no file in it, can be written.
        kernel = compiled(kept=False)
    kernel.disable_compile()
    return kernel
