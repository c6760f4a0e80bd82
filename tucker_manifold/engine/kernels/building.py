"""Compile a kernel once, keep it on disk, and say when that is going on."""

from __future__ import annotations

import hashlib
import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

_FAST = {"reassoc", "contract", "nsz"}  # Sums may be reordered. NaN and infinity still count.
inlined = numba.njit(forceinline=True, error_model="numpy", fastmath=_FAST)
FLOATS = numba.types.CPointer(numba.float64)
LOOP = (numba.types.CPointer(numba.int64), FLOATS, FLOATS, numba.int64)  # A loop's arguments.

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


def _prefetch(context: Any, address: Any) -> Any:
    """Ask for the cache line at an address, and go on. The address need not be valid."""

    def ask(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        reading, near, data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(function, [pointer, reading, near, data])

    return numba.void(numba.int64), ask


def _call_loop(context: Any, address: Any, rows: Any, numbers: Any, sums: Any, count: Any) -> Any:
    """Call the loop of a formula, which ``source`` describes, at its address."""

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, *passed = arguments
        kind = ir.FunctionType(cgutils.voidptr_t, [value.type for value in passed])
        builder.call(builder.inttoptr(address, kind.as_pointer()), passed)

    return numba.void(numba.int64, *LOOP), call


def _trailing_zeros(context: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return numba.int64(numba.int64), count


def _bit_count(context: Any, bits: Any) -> Any:
    """Return the number of bits that are set."""

    def count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.int64), count


def _positive_bits(context: Any, values: Any) -> Any:
    """Return a word with a bit for each of the next 64 floats, which is set if it is positive."""

    def gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = ir.VectorType(ir.DoubleType(), 64)
        values = builder.load(builder.bitcast(arguments[0], floats.as_pointer()), align=8)
        return builder.bitcast(builder.fcmp_ordered(">", values, floats(None)), ir.IntType(64))

    return numba.int64(FLOATS), gather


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
trailing_zeros: Any = intrinsic(_trailing_zeros)
bit_count: Any = intrinsic(_bit_count)
positive_bits: Any = intrinsic(_positive_bits)
call_loop: Any = intrinsic(_call_loop)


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
        if _announced:
            return
        _announced = True
        advice = "To keep it, set NUMBA_CACHE_DIR to a folder that can be written."
        _LOG.warning(
            "tucker_manifold: compiling a kernel, which takes a few seconds. %s",
            "Later fits reuse it." if self._kept else advice,
        )

    def on_end(self, compilation: Any) -> None:
        """Say nothing more."""


def built(
    function: Callable[..., Any],
    signature: tuple[Any, ...],
    variant: str = "",
    *,
    reorders: bool = True,
) -> Any:
    """Return a function as machine code that releases the interpreter's lock.

    Functions of one name are told apart by their ``variant``. One that ``reorders`` may add up its
    numbers in any order.
    """
    key = (function.__name__, variant)
    if key not in _built:
        # The name is that of the cached file and of the machine code, so no two may share it.
        digest = hashlib.sha256(_SOURCES + variant.encode()).hexdigest()[:16]
        function.__qualname__ = f"{function.__name__}_{digest}"
        fastmath = _FAST if reorders else {"contract"}
        with _lock:
            if key not in _built:
                try:
                    _built[key] = _compiled(function, signature, fastmath, kept=True)
                except (RuntimeError, OSError):  # No folder, or no file in it, can be written.
                    _built[key] = _compiled(function, signature, fastmath, kept=False)
    return _built[key]


def address_of(kernel: Any) -> int:
    """Return the address at which other compiled code can call a kernel."""
    (compiled,) = kernel.overloads.values()
    return numba.types.CompileResultWAP(compiled).__wrapper_address__()


def _compiled(
    function: Callable[..., Any], signature: tuple[Any, ...], fastmath: set[str], *, kept: bool
) -> Any:
    kernel = numba.njit(function, cache=kept, nogil=True, error_model="numpy", fastmath=fastmath)
    # Numba would run damaged machine code, so its files count only with a matching checksum.
    seal = Path(kernel.stats.cache_path or "", f"{function.__qualname__}.sha256")
    if kept and not (seal.exists() and seal.read_bytes() == _checksum(seal)):
        kernel.recompile()  # This empties the cache.
    with event.install_listener("numba:compile", _Announcer(kept)):
        kernel.compile(signature)
    if kept and kernel.stats.cache_misses:
        seal.write_bytes(_checksum(seal))
    kernel.disable_compile()
    return kernel


def _checksum(seal: Path) -> bytes:
    """Return that of the index and the code that Numba keeps for the kernel which a seal names."""
    files = sorted(seal.parent.glob(f"*.{seal.stem}-*.nb[ic]"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
