"""The two text formats that share the ending ``.tns``.

FROSTT lists one cell a line: its indices, then its value. Tensor Toolbox starts with
a keyword, the order and the shape. Its ``tensor`` is in column-major order, and the
factors of its ``ktensor`` are in row-major order. MATLAB writes a ``matrix`` by columns, and
pyttb by rows.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...manifold.multilinear import Array, Shape
from ..labelled import Labelled, Labels
from .arrays import from_kruskal
from .assemble import assemble, check_sides
from .text import read_utf8

_KEYWORDS = ("tensor", "sptensor", "ktensor", "matrix")
# MATLAB's export_data ends both lines of sizes with a space, and no other line. pyttb ends none so.
_MATLAB_HEADER = re.compile(r"matrix\n2 \n\d+ \d+ \n")


def has_keyword(raw: bytes) -> bool:
    """Tell whether text in UTF-8 starts as a file of Tensor Toolbox does."""
    first_line = raw[:400].decode(errors="ignore").strip().partition("\n")[0]
    return first_line.strip().lower() in _KEYWORDS


class _Lines:
    """The lines that hold something, with their numbers in the file."""

    def __init__(self, text: str) -> None:
        lines = (line.partition("#")[0].strip() for line in text.split("\n"))
        kept = [(number, line) for number, line in enumerate(lines, 1) if line]
        if not kept:
            raise ValueError("The file is empty.")
        self.numbers, self.texts = zip(*kept, strict=True)

    def where(self, i: int) -> str:
        return f"Line {self.numbers[i]}"

    def integers(self, i: int, count: int, what: str) -> Shape:
        words = self.texts[i].split() if i < len(self.texts) else []
        if len(words) != count or not all(word.isascii() and word.isdigit() for word in words):
            place = self.where(i) if i < len(self.texts) else "The file ends, but its next line"
            raise ValueError(f"{place} must hold {what}.")
        return tuple(map(int, words))

    def words(self, start: int, stop: int | None = None) -> Iterator[float]:
        for i, text in enumerate(self.texts[start:stop], start):
            try:
                yield from map(float, text.split())
            except ValueError:
                raise ValueError(
                    f"{self.where(i)} holds something that is not a number: {text!r:.60}."
                ) from None

    def flat(self, start: int, count: int, stop: int | None = None) -> Array:
        values = np.fromiter(self.words(start, stop), float)
        if len(values) != count:
            raise ValueError(
                f"The header promises {count:,} values, but {len(values):,} follow it."
            )
        return values

    def table(self, start: int, width: int) -> Array:
        for i, text in enumerate(self.texts[start:], start):
            if len(text.split()) != width:
                raise ValueError(f"{self.where(i)} must hold {width - 1} indices and a value.")
        return np.fromiter(self.words(start), float).reshape(-1, width)


def _base(indices: Array, shape: Shape | None) -> Array | int:
    if shape is None:  # FROSTT files may mix the bases, so each mode shows its own.
        return 1 - (indices == 0).any(axis=0)
    if (indices == 0).any():
        return 0
    if len(indices) and not (indices >= shape).any():
        warnings.warn(
            "No index shows whether the file counts from 0 or 1, so the usual 1 was taken. "
            "Say so with index_base= (--index-base).",
            stacklevel=6,
        )
    return 1


def _cells(
    lines: _Lines,
    start: int,
    shape: Shape | None,
    base: int | None,
    absent: str | None,
    repeats: str | None,
) -> Labelled:
    table = lines.table(start, len(lines.texts[0].split()) if shape is None else len(shape) + 1)
    indices = table[:, :-1]
    firsts = np.broadcast_to(_base(indices, shape) if base is None else base, indices.shape[1])
    with np.errstate(invalid="ignore"):
        bad = (
            ~(indices % 1 == 0) | (indices < firsts) | (indices >= np.add(shape or np.inf, firsts))
        )
    if bad.any():
        row, mode = np.argwhere(bad)[0]
        span = f"from {firsts[mode]}" + (f" to {shape[mode] + firsts[mode] - 1}" if shape else "")
        raise ValueError(
            f"{lines.where(start + row)}: index {indices[row, mode]:g} of mode {mode} is out of "
            f"range. It must be a whole number {span}."
        )
    shape = shape or tuple(int(top) + 1 for top in indices.max(axis=0) - firsts)
    check_sides(shape)
    labels = {
        name: numbers + firsts[k]
        for k, (name, numbers) in enumerate(Labels.numbered(shape).items())
    }
    return assemble(
        labels,
        list((indices - firsts).astype(np.int32).T),
        np.ones(len(table)) if repeats == "count" else table[:, -1],
        absent=absent or "zero",
        repeats=repeats,
        where=lambda i: lines.where(start + i),
    )


def _kruskal(lines: _Lines, shape: Shape) -> Array:
    (rank,) = lines.integers(3, 1, "the number of components")
    starts = [i for i, text in enumerate(lines.texts) if text.lower() == "matrix"]
    if len(starts) != len(shape):
        raise ValueError(
            f"A ktensor of order {len(shape)} needs that many factors, not {len(starts)}."
        )
    ends: Sequence[int | None] = [*starts[1:], None]
    factors = [
        lines.flat(start + 3, side * rank, end).reshape(side, rank)
        for start, end, side in zip(starts, ends, shape, strict=True)
    ]
    return from_kruskal(lines.flat(4, rank, starts[0]), factors)


def _matrix(text: str, lines: _Lines, shape: Shape, order: str | None) -> Array:
    values = lines.flat(3, math.prod(shape))
    ways = {"rows": values.reshape(shape), "columns": values.reshape(shape, order="F")}
    if order is not None:
        return ways[order]
    row_a_line = all(len(line.split()) == shape[-1] for line in lines.texts[3:])
    if row_a_line or np.array_equal(ways["rows"], ways["columns"], equal_nan=True):
        return ways["rows"]
    text = "\n".join(filter(str.strip, text.splitlines()))
    header = _MATLAB_HEADER.match(text)
    order, writer = ("rows", "pyttb")
    if header and " " not in text[header.end() :]:
        order, writer = ("columns", "MATLAB")
    warnings.warn(
        f"The file does not say how its matrix is listed. It was read by {order}, as {writer} "
        "writes it. Say matrix_order='rows' or 'columns' (--matrix-order).",
        stacklevel=5,
    )
    return ways[order]


def read_tns(
    path: Path,
    *,
    absent: str | None,
    repeats: str | None,
    base: int | None,
    encoding: str | None,
    matrix_order: str | None = None,
) -> Labelled:
    """Read either format. Absent cells are zeros, as both define, unless told otherwise."""
    text = read_utf8(path, encoding).decode()
    lines = _Lines(text)
    kind = lines.texts[0].lower()
    if kind not in _KEYWORDS:
        return _cells(lines, 0, None, base, absent, repeats)
    (order,) = lines.integers(1, 1, "the number of modes")
    shape = lines.integers(2, order, f"the sizes of {order} modes")
    check_sides(shape)
    if kind == "sptensor":
        (count,) = lines.integers(3, 1, "the number of cells")
        if count != len(lines.texts) - 4:
            raise ValueError(
                f"The header promises {count:,} cells, but {len(lines.texts) - 4:,} follow it."
            )
        return _cells(lines, 4, shape, base, absent, repeats)
    if kind == "ktensor":
        array = _kruskal(lines, shape)
    elif kind == "matrix":
        array = _matrix(text, lines, shape, matrix_order)
    else:
        array = lines.flat(3, math.prod(shape)).reshape(shape, order="F")
    return Labelled(np.ascontiguousarray(array), Labels.numbered(shape))
