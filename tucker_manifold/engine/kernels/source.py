"""Write a formula as one loop over a tile of cells, for Numba to compile.

Numbers are passed to the loop, so that one compiled loop serves all values of a parameter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from ..tracer.formula import Formula
from ..tracer.symbols import REDUCTIONS, TapeStep, total

_LITERALS = (0, 0.5, -0.5, 1, -1, 2, -2)  # The compiler can simplify the arithmetic with these.
_CASTS = {bool: "numba.boolean", int: "numba.int64", float: "numba.float64"}
_AS_FLOAT = {bool: "(1.0 if {0} else 0.0)", int: "numba.float64({0})", float: "{0}"}
_GAMMAS = ("gammaln", "psi", "betaln")
_LONG = ("exp", "log", "log1p", "expit", "erfcx", "log_ndtr", "logaddexp", "power", *_GAMMAS)

# The functions that these name are in ``elementary``.
_OPERATIONS = {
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
    "gammaln": "gammaln({0})",
    "psi": "psi({0})",
    "betaln": "gammaln({0}) + gammaln({1}) - gammaln({0} + {1})",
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


def can_compile(formula: Formula) -> bool:
    """Tell whether every operation of a formula has a compiled form."""
    for place in formula.places:
        function, kind = formula.steps[place].function, formula.steps[place].kind
        if function is None or function in REDUCTIONS:
            continue
        if function.__name__ not in _OPERATIONS or (
            function.__name__ in _LONG and kind is not float
        ):
            return False
    return True


def _as_float(place: int, steps: tuple[TapeStep, ...]) -> str:
    """Return a value as a float. Choosing between 1 and 0 is quicker than converting."""
    return _AS_FLOAT[steps[place].kind].format(f"v{place}")


def _expression(step: TapeStep, steps: tuple[TapeStep, ...]) -> str:
    """Return an operation with NumPy's conversions, under which ``True + True`` is ``True``."""
    if step.function is None:
        return repr(step.constant)
    operands = [f"v{place}" for place in step.operands]
    if step.kind is float:
        operands = [_as_float(place, steps) for place in step.operands]
    return _OPERATIONS[step.function.__name__].format(*operands)


def _stages(steps: tuple[TapeStep, ...], places: list[int]) -> list[list[int]]:
    """Group the operations on cells, each as late as it can be. No stage uses its own long ones."""
    following: dict[int, int] = defaultdict(int)  # The number of stages after that of a step.
    operations = [place for place in places if steps[place].function and not steps[place].uniform]
    for place in reversed(operations):
        for operand in steps[place].operands:
            is_long = getattr(steps[operand].function, "__name__", "") in _LONG
            following[operand] = max(following[operand], following[place] + is_long)
    first = max((following[place] for place in operations), default=0)
    return [[place for place in operations if following[place] == k] for k in range(first, -1, -1)]


class Loop:
    """The source of ``loop(rows, numbers, sums, count)`` for a formula, and what those hold.

    What is the same for all cells is worked out first. The rest is cut into stages, with one loop
    for each, since the processor overlaps the cells of a short loop far better.

    Attributes
    ----------
    source : str
    inputs, outputs : list
        ``rows`` has the address of a tile of floats for each of these arguments, and then for each
        of these results. A result is given by its name, and None stands for scratch.
    uniform, constants : list
        ``numbers`` has these arguments, and then these constants.
    sums : list
        The names of the reductions that the loop adds to ``sums``.
    """

    def __init__(self, formula: Formula) -> None:
        steps, places = formula.steps, formula.places
        arguments = [place for place in places if steps[place].argument is not None]
        numbers = [place for place in places if steps[place].constant not in (None, *_LITERALS)]
        self.inputs = [place for place in arguments if not steps[place].uniform]
        self.uniform = [place for place in arguments if steps[place].uniform]
        self.constants = [steps[place].constant for place in numbers]
        self.outputs: list[Hashable] = []
        self.sums: list[Hashable] = []

        self._steps = steps
        self._stored = {place: f"numbers[{k}]" for k, place in enumerate(self.uniform + numbers)}
        self._stored |= {place: f"row{k}[i]" for k, place in enumerate(self.inputs)}
        self._uses: dict[int, list[str]] = defaultdict(list)  # What is done with each value.
        ending = [line for name, place in formula.results for line in self._deliver(name, place)]
        loops = self._loops(_stages(steps, places))

        rows = len(self.inputs) + len(self.outputs)
        lines = ["def loop(rows, numbers, sums, count):", "use_widest_vectors()"]
        lines += [f"row{k} = floats_at(rows[{k}])" for k in range(rows)]
        lines += [f"sum{k} = 0.0" for k in range(len(self.sums))]
        for place in places:
            if steps[place].uniform and steps[place].function not in REDUCTIONS:
                lines.append(self._assignment(place))
        self.source = "\n    ".join([*lines, *loops, *ending])

    def _assignment(self, place: int) -> str:
        step = self._steps[place]
        value = self._stored.get(place) or _expression(step, self._steps)
        return f"v{place} = {_CASTS[step.kind]}({value})"

    def _new_row(self, name: Hashable = None) -> str:
        self.outputs.append(name)
        return f"row{len(self.inputs) + len(self.outputs) - 1}"

    def _deliver(self, name: Hashable, place: int) -> list[str]:
        """Have a result written or reduced. Return the lines that must follow the loops."""
        step, k = self._steps[place], len(self.sums)
        if step.function not in REDUCTIONS:
            self._uses[place].append(f"{self._new_row(name)}[i] = {_as_float(place, self._steps)}")
            return []
        self.sums.append(name)
        if step.function is total:
            (values,) = step.operands
            self._uses[values].append(f"sum{k} = accumulated(sum{k}, numba.float64(v{values}))")
            return [f"sums[{k}] += sum{k}"]
        (values, factor), row = step.operands, self._new_row()
        self._uses[values].append(f"{row}[i] = v{values}")
        return [f"sums[{k}] += v{factor} * sum_of_logs({row}, count)"]

    def _loops(self, stages: list[list[int]]) -> list[str]:
        """Write a loop for each stage. A value that a later one needs goes to a row of scratch."""
        steps, lines = self._steps, []
        stages[0] += set(self._uses).difference(*stages)  # These are arguments or numbers.
        for k, stage in enumerate(stages):
            operands = {operand for place in stage for operand in steps[place].operands}
            later = {p for own in stages[k + 1 :] for place in own for p in steps[place].operands}
            varying = [p for p in sorted(operands.union(stage)) if not steps[p].uniform]
            body = [self._assignment(place) for place in varying]
            body += [line for place in sorted(stage) for line in self._uses[place]]
            for place in varying:
                if place in later and place not in self._stored:
                    self._stored[place] = f"{self._new_row()}[i]"
                    body.append(f"{self._stored[place]} = v{place}")
            lines += ["for i in range(count):", *(f"    {line}" for line in body)]
        return lines
