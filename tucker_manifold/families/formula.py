"""A family's own NumPy methods, recorded as one formula for the compiled pass."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..engine.kernels.source import Loop, can_compile
from ..engine.tracer.formula import Formula, Results, Slot
from ..engine.tracer.symbols import Symbol
from .base import Family
from .inputs import Array, Inputs
from .mixed import Mixed
from .parameters import input_kinds, with_slice_values
from .working import source_family

_MOST_CONSTANTS = 40  # A long chain of cases, as for very many levels, is quicker in NumPy.
_MOST_KINDS = 4  # Distinct families of a mixed one, since each cell pays for all of them.
_LEAST = 2  # The place of the least loss among the arguments.


@dataclass(frozen=True)
class FamilyFormula:
    """A family as a formula of ``y``, ``eta``, the least loss and some inputs.

    Its results are the ``loss``, the ``least`` loss, the ``gradient`` and the ``curvature``.

    Attributes
    ----------
    searched : bool
        Whether the least loss takes a search. Only then is that argument used.
    names : tuple of str
        Those of the family's inputs.
    tables : tuple of ndarray
        For a ``Mixed`` family, the formula's inputs by member.
    """

    family: Family
    formula: Formula
    searched: bool
    names: tuple[str, ...]
    tables: tuple[Array, ...] = ()

    def inputs(self, given: Inputs) -> tuple[Array, ...]:
        """Return the formula's inputs, given the family's."""
        if self.tables:
            return tuple(table.take(given["member"]) for table in self.tables)
        given = with_slice_values(source_family(self.family), given)
        return tuple(given[name] for name in self.names)


def _terms(family: Family, y: Symbol, eta: Symbol, least: Any, inputs: Inputs) -> Results:
    """Call a family's methods on symbols. The given ``least`` serves if that takes a search."""
    with contextlib.suppress(Exception):
        least = family.saturated(y, **inputs)
    return {
        "loss": family.loss(y, eta, **inputs),
        "least": least,
        "gradient": family.gradient(y, eta, **inputs),
        "curvature": 1.0 if family.quadratic else family.curvature(y, eta, **inputs),
    }


def _plain_terms(
    family: Family, names: Sequence[str], y: Symbol, eta: Symbol, least: Symbol, *inputs: Symbol
) -> Results:
    return _terms(family, y, eta, least, dict(zip(names, inputs, strict=True)))


def _mixed_terms(
    kinds: Sequence[Family], y: Symbol, eta: Symbol, least: Symbol, kind: Symbol, precision: Symbol
) -> Results:
    """Evaluate all ``kinds``, and pick the one at the place ``kind``."""
    unscaled = least / precision
    terms = _terms(kinds[0], y, eta, unscaled, {})
    for place, family in enumerate(kinds[1:], 1):
        own = _terms(family, y, eta, unscaled, {})
        terms = {name: np.where(kind == place, own[name], terms[name]) for name in terms}
    return {name: precision * value for name, value in terms.items()}


def formula_of(family: Family, inputs: Inputs) -> FamilyFormula | None:
    """Return a family's formula, or None if its methods need more than the compiler has."""
    names, tables = tuple(inputs), tuple[Array, ...]()
    if isinstance(family, Mixed):
        kinds, tables = family._distinct()
        if len(kinds) > _MOST_KINDS or names != ("member",):
            return None
        terms, slots = partial(_mixed_terms, kinds), [Slot(), Slot()]
    else:
        terms = partial(_plain_terms, family, names)
        slots = [Slot(kind) for kind in input_kinds(source_family(family), inputs).values()]
    try:
        formula = Formula.of(terms, [Slot(), Slot(), Slot(), *slots])
    except Exception:  # A user's code may fail on symbols in any way.
        return None
    if not can_compile(formula) or len(Loop(formula).constants) > _MOST_CONSTANTS:
        return None
    return FamilyFormula(family, formula, _LEAST in formula.places, names, tables)
