"""Write a formula as one loop over a tile of cells, for Numba to compile.

Numbers are passed to the loop, so that one compiled loop serves all values of a parameter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from ..tracer.formula import Formula
from ..tracer.symbols import REDUCTIONS, Step, sum_of_logs, total

_LITERALS = (0, 0.5, -0.5, 1, -1, 2, -2)  # The compiler can simplify the arithmetic with these.
_CASTS = {bool: "numba.boolean", int: "numba.int64", float: "numba.float64"}
_LONG = ("exp", "log", "log1p", "expit", "erfcx", "log_ndtr", "logaddexp", "power")

# The functions that these name are in ``elementary``.
OPERATIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "positive": "{0}",
    "negative": "-{0}",
    "absolute": "abs({0})",
    "square": "{0} * {0}",
    "less": "{0} < {1}",
    "greater": "{0} > {1}",
    "less_equal": "{0} <= {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "invert": "~{0}",
    "logical_and": "({0} != 0) & ({1} != 0)",
    "logical_or": "({0} != 0) | ({1} != 0)",
    "logical_not": "{0} == 0",
    "where": "{1} if {0} else {2}",
    "maximum": "{1} if {0} < {1} else {0}",
    "minimum": "{1} if {0} > {1} else {0}",
    "fmax": "{0} if {0} > {1} else {1}",
    "fmin": "{0} if {0} < {1} else {1}",
    "sign": "1.0 * ({0} > 0) - 1.0 * ({0} < 0)",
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
    "power": "power({0}, {1})",
    "float_power": "power({0}, {1})",
}


@dataclass(frozen=True)
class Loop:
    """The source of ``loop(rows, numbers, sums, count)``, and what those arrays hold.

    Attributes
    ----------
    inputs, outputs : list
        ``rows`` has the address of a tile for each of these arguments, and then for each of these
        results. A result is given by its name, and None stands for scratch. All hold floats.
    uniform, constants : list
        ``numbers`` has these arguments, and then these constants.
    sums : list
        The names of the reductions that the loop adds to ``sums``.
    """

    source: str
    inputs: list[int]
    outputs: list[Hashable]
    uniform: list[int]
    constants: list[Any]
    sums: list[Hashable]


def can_compile(formula: Formula) -> bool:
    """Tell whether every operation of a formula has a compiled form."""
    functions = {formula.steps[place].function for place in formula.places} - {*REDUCTIONS}
    return all(function.__name__ in OPERATIONS for function in functions if function)


def _expression(step: Step, steps: tuple[Step, ...]) -> str:
    """Return an operation with NumPy's conversions, under which ``True + True`` is ``True``."""
    if step.function is None:
        return repr(step.constant)
    operands = []
    for place in step.operands:
        converted = step.kind is float and steps[place].kind is not float
        operands.append(f"numba.float64(v{place})" if converted else f"v{place}")
    return OPERATIONS[step.function.__name__].format(*operands)


def _stages(steps: tuple[Step, ...], places: list[int]) -> list[list[int]]:
    """Group the operations on cells, each as late as it can be. No stage uses its own long ones."""
    following: dict[int, int] = defaultdict(int)  # The number of stages after that of a step.
    operations = [place for place in places if steps[place].function and not steps[place].uniform]
    for place in reversed(operations):
        for operand in steps[place].operands:
            is_long = getattr(steps[operand].function, "__name__", "") in _LONG
            following[operand] = max(following[operand], following[place] + is_long)
    first = max((following[place] for place in operations), default=0)
    return [[place for place in operations if following[place] == k] for k in range(first, -1, -1)]


def loop_of(formula: Formula) -> Loop:
    """Return the loop of a formula.

    What is the same for all cells is worked out first. The rest is cut into stages, with one loop
    for each, since the processor overlaps the cells of a short loop far better.
    """
    steps, places = formula.steps, formula.places
    arguments = [place for place in places if steps[place].argument is not None]
    inputs = [place for place in arguments if not steps[place].uniform]
    uniform = [place for place in arguments if steps[place].uniform]
    constants = [
        place
        for place in places
        if steps[place].constant is not None and steps[place].constant not in _LITERALS
    ]
    sources = {place: f"numbers[{k}]" for k, place in enumerate(uniform + constants)}
    sources |= {place: f"row{k}[i]" for k, place in enumerate(inputs)}
    outputs: list[Hashable] = []

    def assignment(place: int) -> str:
        step = steps[place]
        return f"v{place} = {_CASTS[step.kind]}({sources.get(place) or _expression(step, steps)})"

    def new_row(name: Hashable = None) -> str:
        outputs.append(name)
        return f"row{len(inputs) + len(outputs) - 1}"

    lines = [
        assignment(p) for p in places if steps[p].uniform and steps[p].function not in REDUCTIONS
    ]
    sums: list[Hashable] = []
    uses: dict[int, list[str]] = defaultdict(list)  # What is done with a value once it is known.
    after = []
    for name, place in formula.results:
        step, k = steps[place], len(sums)
        if step.function is total:
            (values,) = step.operands
            lines.append(f"sum{k} = 0.0")
            uses[values].append(f"sum{k} = accumulated(sum{k}, numba.float64(v{values}))")
            after.append(f"sums[{k}] += sum{k}")
            sums.append(name)
        elif step.function is sum_of_logs:
            (values, factor), row = step.operands, new_row()
            uses[values].append(f"{row}[i] = v{values}")
            after.append(f"sums[{k}] += v{factor} * sum_of_logs({row}, count)")
            sums.append(name)
        else:
            uses[place].append(f"{new_row(name)}[i] = v{place}")

    stages = _stages(steps, places)
    stages[0] += [place for place in uses if not any(place in stage for stage in stages)]
    for k, stage in enumerate(stages):
        operands = {operand for place in stage for operand in steps[place].operands}
        earlier = sorted(p for p in operands.difference(stage) if not steps[p].uniform)
        later = {p for own in stages[k + 1 :] for place in own for p in steps[place].operands}
        body = [assignment(place) for place in earlier + sorted(stage)]
        body += [line for place in stage for line in uses[place]]
        for place in stage:
            if place in later and place not in sources and not steps[place].uniform:
                sources[place] = f"{new_row()}[i]"
                body.append(f"{sources[place]} = v{place}")
        if body:
            lines += ["for i in range(count):", *(f"    {line}" for line in body)]

    pointers = [f"row{k} = floats_at(rows[{k}])" for k in range(len(inputs) + len(outputs))]
    head = ["def loop(rows, numbers, sums, count):", "use_widest_vectors()", *pointers]
    return Loop(
        source="\n    ".join([*head, *lines, *after]),
        inputs=inputs,
        outputs=outputs,
        uniform=uniform,
        constants=[steps[place].constant for place in constants],
        sums=sums,
    )
