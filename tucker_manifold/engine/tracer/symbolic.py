"""Record a family's own NumPy methods as scalar source code, for the compiled pass.

The methods are called on symbols, which note each operation. So a formula is written once.
Numbers become entries of ``c``, and one compiled function serves all values of a parameter.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...families.base import Family
from ...families.inputs import Array
from ...families.mixed import Mixed
from .symbols import Tape

MOST_CONSTANTS = 40
_MOST_KINDS = 4  # Distinct families of a mixed one, since each cell pays for all of them.

# The functions that these name are in ``compiled.elementary``.
_OPERATIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "absolute": "abs({0})",
    "square": "{0} * {0}",
    "less": "{0} < {1}",
    "greater": "{0} > {1}",
    "less_equal": "{0} <= {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "maximum": "{1} if {0} < {1} else {0}",
    "where": "{1} if {0} else {2}",
    "minimum": "{1} if {0} > {1} else {0}",
    "positive": "1.0 * {0}",
    "sign": "1.0 * ({0} > 0) - 1.0 * ({0} < 0)",
    "not_equal": "{0} != {1}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "sqrt": "math.sqrt({0})",
    "sin": "math.sin({0})",
    "cos": "math.cos({0})",
    "arctan": "math.atan({0})",
    "sinh": "math.sinh({0})",
    "tanh": "math.tanh({0})",
    "expm1": "math.expm1({0})",
    "erf": "math.erf({0})",
    "erfc": "math.erfc({0})",
    "gammaln": "math.lgamma({0})",
    "exp": "exp({0})",
    "log": "log({0})",
    "log1p": "log1p({0})",
    "cosh": "0.5 * (exp({0}) + exp(-{0}))",
    "expit": "expit({0})",
    "erfcx": "erfcx({0})",
    "log_ndtr": "log_ndtr({0})",
    "logaddexp": "({1} if {0} < {1} else {0}) + log1p(exp(-abs({0} - {1})))",
    "xlogy": "0.0 if {0} == 0 else {0} * log({1})",
    "entr": "0.0 if {0} == 0 else -{0} * log({0})",
    "power": "exp({1} * log({0}))",
    "float_power": "{0} ** {1}",
}


@dataclass(frozen=True)
class Formula:
    """The source of ``terms(y, eta, x, s, c)``: the loss, its least value, and two derivatives.

    ``x`` is the family's one input, named ``input_name``, and ``c`` holds the ``constants``. Where
    the least value takes a search, ``searched`` is the family, and ``s`` must hold that value.
    For a ``Mixed`` family, ``members`` has two tables by member: the ``x`` that picks its family,
    and the precision by which its cells must be weighed.
    """

    source: str
    constants: tuple[float, ...]
    input_name: str | None
    searched: Family | None = None
    members: tuple[Array, Array] | None = None


def _source(tape: Tape, results: Sequence[int], constants: list[float]) -> str:
    """Write the steps that some results need, and add their numbers to ``constants``."""

    def name(operand: Any) -> str:
        if isinstance(operand, int):
            return f"v{operand}"
        if operand[0] in (0.0, 0.5, 1.0):
            return repr(operand[0])
        if operand[0] not in constants:
            constants.append(operand[0])
        return f"c[{constants.index(operand[0])}]"

    lines = ["def terms(y, eta, x, s, c):"]
    for place in tape.needed(results):
        function, operands = tape.steps[place]
        text = (
            _OPERATIONS[function.__name__].format(*map(name, operands)) if function else operands[0]
        )
        lines.append(f"v{place} = {text}")
    return "\n    ".join([*lines, f"return {', '.join(map(name, results))}"])


def _terms(family: Family, tape: Tape, inputs: dict[str, Any]) -> tuple[list[Any], bool]:
    """Return the four terms as symbols, and whether the least value takes a search."""
    y, eta = tape.variable("y"), tape.variable("eta")
    try:
        least, searched = family.saturated(y, **inputs), False
    except Exception:  # A user's code may fail on symbols in any way.
        least, searched = tape.variable("s"), True
    curvature = 1.0 if family.quadratic else family.curvature(y, eta, **inputs)
    terms = [family.loss(y, eta, **inputs), least, family.gradient(y, eta, **inputs), curvature]
    return [tape.record(np.positive, [term]) for term in terms], searched


def _mixed_terms(kinds: Sequence[Family], tape: Tape) -> tuple[list[Any], bool]:
    """Do :func:`_terms` for the family whose place among ``kinds`` is ``x``. All are evaluated."""
    x, (terms, searched) = tape.variable("x"), _terms(kinds[0], tape, {})
    for place, family in enumerate(kinds[1:], 1):
        own, also = _terms(family, tape, {})
        terms = [np.where(x == float(place), a, b) for a, b in zip(own, terms, strict=True)]
        searched = searched or also
    return terms, searched


def formula(family: Family, input_names: Iterable[str] = ()) -> Formula | None:
    """Return a family's formula, or None if its methods need more than arithmetic on a cell."""
    tape, names, constants, members = Tape(), list(input_names), list[float](), None
    if len(names) > 1:
        return None
    try:
        if isinstance(family, Mixed):
            kinds, members = family._distinct()
            if len(kinds) > _MOST_KINDS:
                return None
            terms, searched = _mixed_terms(kinds, tape)
        else:
            terms, searched = _terms(family, tape, dict.fromkeys(names, tape.variable("x")))
        source = _source(tape, [term.place for term in terms], constants)
    except Exception:
        return None
    if len(constants) > MOST_CONSTANTS:
        return None
    name = names[0] if names else None
    return Formula(source, tuple(constants), name, family if searched else None, members)
