"""What a user knows of a mode: an order, or covariates.

Each becomes *terms* of a regression of a factor's rows: some columns, and the shapes
that the variances of their coefficients may take. See :mod:`.smoothing`.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.labelled import Labels, as_text
from ...data.time.axis import TimeAxis
from ...data.time.cycles import find_periods, harmonics
from ...families.base import require_positive
from ...manifold.multilinear import Array
from .smoothing import Term

_SHORT_RANGE = 3.0  # Slices over which the third kind of smooth variation forgets itself.
_MOST_SINGLED_OUT = 30  # Covariates that each get a variance of their own.
_LANDMARKS = 60


class Structure(abc.ABC):
    """What is known about the slices of one mode."""

    def for_labels(self, name: str, labels: Array) -> Structure:
        """Return this structure for a mode's labels, or refuse them."""
        return self

    @abc.abstractmethod
    def terms(self, labels: Array, rows: Array, precisions: Array, width: int) -> list[Term]:
        """Return its terms, of about ``width`` columns at most, given noisy rows."""


@dataclass(frozen=True)
class Ordered(Structure):
    """Slices in a sequence, such as days: each is like its neighbours and its season.

    Along the mode, each direction of the factor is ``level + trend + smooth + seasons +
    white``. The data sets the variance of each part, and any can vanish, so a false order
    does no harm. Empty slices at the end are forecast. Dates and durations as labels give
    the spacing; other slices are evenly spaced, in the order given.

    Parameters
    ----------
    period : float or sequence of float, optional
        The lengths of the seasons, in slices. By default they are sought in the data and
        the calendar. ``()`` allows none.
    """

    period: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for period in self.given or ():
            require_positive("period", period)
            if period < 2:
                raise ValueError(f"period counts slices, and must be at least 2, not {period}.")

    @property
    def given(self) -> list[Any] | None:
        """The periods as a list, or None if they are to be found."""
        if self.period is None:
            return None
        return list(self.period) if np.ndim(self.period) else [self.period]  # type: ignore[arg-type]

    def periods(self, labels: Array, rows: Array, precisions: Array) -> list[float]:
        """Return the periods given, or else those of the calendar and those that rows show."""
        return self._along(labels).periods(rows, precisions)

    def terms(self, labels: Array, rows: Array, precisions: Array, width: int) -> list[Term]:
        return self._along(labels).terms(labels, rows, precisions, width)

    def _along(self, labels: Array) -> InOrder:
        return InOrder.of(self, TimeAxis.of_mode(Labels({"": labels}), 0))


@dataclass(frozen=True)
class InOrder(Structure):
    """``Ordered`` on a mode's own axis: the slices' positions, and the periods known beforehand."""

    positions: tuple[float, ...]
    calendar: tuple[float, ...]
    given: tuple[float, ...] | None

    @classmethod
    def of(cls, ordered: Ordered, axis: TimeAxis) -> InOrder:
        """Place the slices of an axis. If some have no place, all are evenly spaced."""
        at = np.arange(len(axis)) if np.isnan(axis.positions).any() else axis.positions
        given = None if ordered.given is None else tuple(ordered.given)
        return cls(tuple(at.tolist()), tuple(axis.periods), given)

    def periods(self, rows: Array, precisions: Array) -> list[float]:
        """Return the periods given, or else those of the calendar and those that rows show."""
        if self.given is not None:
            return list(self.given)
        return find_periods(np.array(self.positions, float), rows, precisions, self.calendar)

    def terms(self, labels: Array, rows: Array, precisions: Array, width: int) -> list[Term]:
        at = np.array(self.positions, float)
        return ordered_terms(at, self.periods(rows, precisions), width, width // 2)


def ordered_terms(at: Array, periods: Sequence[float], cosines: int, most: int) -> list[Term]:
    """Return a trend, so many smooth ``cosines``, and at ``most`` so many harmonics a period."""
    span = at.max() + 1
    # In these cosines a random walk has independent coefficients, of variance 1 / k^2.
    k = np.arange(1.0, max(2, min(span, cosines)))
    shapes = [k**-4, k**-2, 1 / (k**2 + (span / math.pi / _SHORT_RANGE) ** 2)]
    terms = [Term((at[:, None] - at.mean()) / span, np.ones((1, 1)))]
    terms.append(Term(np.cos(np.pi * np.outer(at + 0.5, k) / span), np.array(shapes)))
    for period in periods:
        columns, order = harmonics(at, period, most)
        terms.append(Term(columns, np.array([order**0.0, order**-3.0])))
    return terms


class Covariates(Structure):
    """Known features of each slice: slices with like features are alike.

    Each direction of the factor is ``level + linear + smooth + white`` in the standardised
    features, with the variance of each part set by the data, so useless ones do no harm.

    Parameters
    ----------
    table : array_like or pandas.DataFrame
        One row a slice. A frame's text and categorical columns are groups. Its rows are
        matched to labelled data by its index, unless that is just the row numbers.
    """

    def __init__(self, table: Any) -> None:
        table = table.to_frame() if hasattr(table, "to_frame") else table
        self._index = None
        if hasattr(table, "columns"):
            names, columns = list(table.columns), [_frame_column(table[n]) for n in table.columns]
            if hasattr(table, "index") and list(table.index) != list(range(len(table))):
                self._index = as_text(np.asarray(table.index), by_day=True)
        else:
            array = np.asarray(table)
            if array.ndim not in (1, 2):
                raise ValueError(f"Covariates takes one row a slice, not shape {array.shape}.")
            columns = list(array.reshape(len(array), -1).T)
            names = list(range(len(columns)))
        if not (columns and len(columns[0])):
            raise ValueError("The table of Covariates is empty. Give one row a slice.")
        self._features = [_features(*pair) for pair in zip(names, columns, strict=True)]

    def __repr__(self) -> str:
        return f"Covariates({len(self._features[0])} rows, {len(self._features)} columns)"

    def for_labels(self, name: str, labels: Array) -> Structure:
        count, wanted = len(self._features[0]), as_text(labels, by_day=True)
        numbered = np.array_equal(labels, np.arange(len(labels)))
        places = {label: i for i, label in enumerate(self._index or ())}
        wanted = as_text(labels) if set(as_text(labels)) <= set(places) else wanted
        if self._index is None or (numbered and not set(wanted) <= set(places)):
            if count != len(labels):
                raise ValueError(
                    f"Covariates has {count} rows, but mode {name!r} has {len(labels)} slices."
                )
            return self
        lacking = [label for label in wanted if label not in places]
        if lacking:
            raise ValueError(
                f"The index of the Covariates lacks {lacking[:3]} of mode {name!r}. Add them, "
                "or pass table.to_numpy() to match them by position."
            )
        if len(places) < count:
            raise ValueError(f"The index of the Covariates of {name!r} repeats a label.")
        aligned = object.__new__(Covariates)
        aligned._index = None
        aligned._features = [f[[places[label] for label in wanted]] for f in self._features]
        return aligned

    def terms(self, labels: Array, rows: Array, precisions: Array, width: int) -> list[Term]:
        features = np.hstack(self._features)
        owners = np.repeat(np.arange(len(self._features)), [f.shape[1] for f in self._features])
        singled = len(self._features) <= _MOST_SINGLED_OUT
        shapes = owners == np.unique(owners)[:, None] if singled else np.ones((1, len(owners)))
        # Radial functions round some slices, whitened so that they make a Gaussian process.
        marks = features[np.unique(np.linspace(0, len(features) - 1, _LANDMARKS).astype(int))]
        bandwidth = 2 * features.var(axis=0).sum() or 1.0

        def kernel(a: Array) -> Array:
            squares = (a**2).sum(axis=1)[:, None] - 2 * a @ marks.T + (marks**2).sum(axis=1)
            return np.exp(-squares / bandwidth)

        values, vectors = np.linalg.eigh(kernel(marks))
        kept = values > 1e-8 * values[-1]
        radial = kernel(features) @ (vectors[:, kept] / np.sqrt(values[kept]))
        return [Term(features, shapes * 1.0), Term(radial, np.ones((1, radial.shape[1])))]


def _frame_column(column: Any) -> Array:
    values = np.asarray(column)
    if hasattr(column, "isna") and column.isna().any():
        return np.where(column.isna(), np.nan, 0.0)
    return values.astype(str) if str(column.dtype) == "category" else values


def _features(name: Any, column: Array) -> Array:
    """Return a covariate as columns: a number standardised, or one indicator a group."""
    if column.dtype.kind in "mM":
        column = np.where(np.isnat(column), np.nan, column.astype(np.int64))
    if column.dtype.kind == "O" and all(isinstance(v, int | float | np.number) for v in column):
        column = column.astype(float)
    if column.dtype.kind not in "biuf":
        _, groups, sizes = np.unique(column.astype(str), return_inverse=True, return_counts=True)
        shared = np.flatnonzero(sizes > 1)  # A group of one says no more than its own slice.
        return (groups[:, None] == shared) * 1.0 if len(shared) else np.zeros((len(column), 1))
    if not np.isfinite(column).all():
        row = int(np.argmin(np.isfinite(column)))
        raise ValueError(f"The covariate {name!r} is missing in row {row}. Fill it in, or drop it.")
    centred = column - column.mean()
    return (centred / (centred.std() or 1.0))[:, None]


def resolve(structure: Any, labels: Labels, *, dates: bool) -> dict[int, tuple[Structure, ...]]:
    """Return each mode's structures by number. With ``dates``, the calendar's modes are ordered.

    Those are the coarsest mode of the time axis, and any other mode of dates.
    """
    structure = {} if structure is None else structure
    if not isinstance(structure, Mapping):
        raise ValueError("structure must map modes to structures, as in {'day': tm.Ordered()}.")
    given = {labels.number(mode): value for mode, value in structure.items()}
    found, axis = {}, TimeAxis.of(labels) if dates else None
    timed = axis.modes[:1] if axis and axis.is_calendar else ()
    for k, (name, slices) in enumerate(labels.items()):
        value = given.get(
            k, Ordered() if name in timed or (dates and slices.dtype.kind == "M") else None
        )
        parts = [] if value is None else value if isinstance(value, tuple | list) else [value]
        if not all(isinstance(part, Structure) for part in parts):
            raise ValueError(
                f"The structure of mode {name!r} must be Ordered(), Covariates(table), a list of "
                f"them or None, not {value!r:.60}."
            )
        if parts:
            found[k] = tuple(
                InOrder.of(part, TimeAxis.of_mode(labels, k))
                if type(part) is Ordered
                else part.for_labels(name, slices)
                for part in parts
            )
    return found
