"""A formula: a function of cells that was recorded once. This file replays it with NumPy.

The function is plain array code that returns a dict of named results. ``kernels`` is the other
back end. A back end needs the operations on single cells and the reductions, and nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .symbols import REDUCTIONS, Tape, TapeStep, kind_of, needed

Results: TypeAlias = dict[Any, Any]

_BOUNDS = (np.minimum, np.maximum, np.fmin, np.fmax)  # NumPy vectorises these only for two arrays.


class Slot(NamedTuple):
    """What a recording knows of an argument. The fields are those of a ``TapeStep``."""

    kind: type = float
    uniform: bool = False


@dataclass(frozen=True)
class Formula:
    """The steps of a recording, which begin with its arguments, and the place of each result."""

    steps: tuple[TapeStep, ...]
    results: tuple[tuple[Hashable, int], ...]
    programs: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Results], slots: Iterable[Slot]) -> Formula:
        """Record a function by calling it on one symbol for each slot."""
        tape = Tape()
        symbols = [tape.add(TapeStep(*slot, argument=k)) for k, slot in enumerate(slots)]
        results = [(name, tape.place_of(value)) for name, value in function(*symbols).items()]
        return cls(tuple(tape.steps), tuple(results))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.steps, self.results)  # A worker makes its own programs.

    @property
    def places(self) -> list[int]:
        """The steps that the results need."""
        return needed(self.steps, [place for _, place in self.results])

    def only(self, *names: Hashable) -> Formula:
        """Return the formula for those of its results that are named."""
        if names not in self.programs:
            results = tuple((name, place) for name, place in self.results if name in names)
            self.programs[names] = Formula(self.steps, results)
        return self.programs[names]

    def __call__(self, *values: Any) -> Results:
        """Replay it on arrays, numbers or symbols. A result for each cell is a new, whole array."""
        shapes = [getattr(value, "shape", ()) for value in values]
        distinct = set(shapes) - {()}
        shape = np.broadcast_shapes(*distinct) if len(distinct) > 1 else max(shapes)
        whole = tuple([own == shape != () for own in shapes])
        key = ("numpy", whole, bool(shape))
        if key not in self.programs:
            self.programs[key] = _numpy_program(self, whole, bool(shape))
        return self.programs[key](shape, *values)


def _numpy_program(formula: Formula, whole: Sequence[bool], on_arrays: bool) -> Callable[..., Any]:
    """Return a formula as a Python function, given which arguments have a value for every cell.

    A step writes over an operand that is no longer needed, since new arrays are slow.
    """
    steps, places = formula.steps, formula.places
    last_use = {operand: place for place in places for operand in steps[place].operands}
    last_use |= {place: len(steps) for _, place in formula.results}
    full = {k for k, is_whole in enumerate(whole) if is_whole}
    made: set[int] = set()  # The whole arrays that the program has made itself.
    names: dict[str, Any] = {"__name__": __name__, "full": np.full}
    lines = [f"def program(shape, {', '.join(f'v{k}' for k in range(len(whole)))}):"]
    for place in places:
        step = steps[place]
        if step.function is None:
            names[f"v{place}"] = step.constant
            continue
        names[f"f{place}"] = step.function
        operands = [f"v{operand}" for operand in step.operands]
        spent = sorted({k for k in step.operands if k in made and last_use[k] == place})
        reusable = [k for k in spent if steps[k].kind is step.kind]
        bounded = step.function in _BOUNDS and step.operands[0] in full
        if bounded and steps[step.operands[1]].uniform:
            operands[1] = f"full(shape, {operands[1]})"
        if reusable and isinstance(step.function, np.ufunc):
            operands.append(f"out=v{reusable[0]}")
        lines.append(f"v{place} = f{place}({', '.join(operands)})")
        lines += [f"del v{k}" for k in spent]
        if step.function not in REDUCTIONS and full.intersection(step.operands):
            full.add(place)
            made.add(place)
    entries = []
    for name, place in formula.results:
        ready = place in made or steps[place].function in REDUCTIONS or not on_arrays
        entries.append(f"{name!r}: v{place}" if ready else f"{name!r}: full(shape, v{place})")
        made.discard(place)
    lines.append(f"return {{{', '.join(entries)}}}")
    exec(_bytecode("\n    ".join(lines)), names)
    return names["program"]


@lru_cache(maxsize=256)
def _bytecode(source: str) -> Any:
    return compile(source, "<formula>", "exec")


def _outline(argument: Any, values: list[Any]) -> Hashable:
    """Return an argument with a slot in place of each float or array, and list those."""
    if isinstance(argument, float):
        values.append(argument)
        return _slot(float, 0)
    if isinstance(argument, np.ndarray):
        values.append(argument)
        return _slot(argument.dtype, argument.ndim)
    if isinstance(argument, tuple):
        return (type(argument), *[_outline(part, values) for part in argument])
    return argument


@cache
def _slot(dtype: Any, dimensions: int) -> Slot:
    return Slot(kind_of(np.ones((), dtype)), uniform=dimensions == 0)


def _filled(outline: Any, values: Iterator[Any]) -> Any:
    """Invert :func:`_outline`."""
    if isinstance(outline, Slot):
        return next(values)
    if not isinstance(outline, tuple):
        return outline
    kind, *parts = outline
    return tuple.__new__(kind, [_filled(part, values) for part in parts])


def _slots(outline: Any) -> list[Slot]:
    if isinstance(outline, Slot):
        return [outline]
    return [slot for part in outline for slot in _slots(part)] if type(outline) is tuple else []


@lru_cache(maxsize=256)
def _recording(function: Callable[..., Results], outline: Hashable) -> Formula:
    return Formula.of(lambda *symbols: function(*_filled(outline, iter(symbols))), _slots(outline))


def traced(
    function: Callable[..., Results], *arguments: Any, only: Sequence[Hashable] = ()
) -> tuple[Formula, list[Any]]:
    """Return a function's formula, and the values among its arguments that the formula takes.

    Floats and arrays are values, also within tuples and named tuples. Anything else, such as None
    or a whole number, may steer the function, which is recorded once for each such choice. The
    formula has all its results, or ``only`` some.
    """
    values: list[Any] = []
    formula = _recording(function, _outline(arguments, values))
    return formula.only(*only) if only else formula, values


def replay(
    function: Callable[..., Results], *arguments: Any, only: Sequence[Hashable] = ()
) -> Results:
    """Return ``function(*arguments)``, or ``only`` some of its results, through its formula."""
    formula, values = traced(function, *arguments, only=only)
    return formula(*values)
