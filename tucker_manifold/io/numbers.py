"""Numbers as people write them, with either decimal mark and any grouping."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..geometry.multilinear import Array

MISSING = ("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "None", "#N/A")
_TRUTHS = {"true": "1", "false": "0"}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+"
    number = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{number}|(?i:inf|infinity))")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TIDY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def tidy(text: str) -> str:
    """Spell spaces, minus signs and truth values in the plain way."""
    text = (text if text.isascii() else text.translate(_TIDY)).strip()
    return _TRUTHS.get(text.lower(), text)


def is_number(text: str) -> bool:
    """Tell whether text is a number under some convention."""
    return any(grammar.fullmatch(tidy(text)) for grammar in _GRAMMARS.values())


def proven_mark(texts: Sequence[str]) -> str | None:
    """Return the decimal mark of the first text that reads one way only."""
    for text in texts:
        marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def _decimal_mark(texts: Sequence[str], delimiter: str, where: Callable[[int], str]) -> str:
    if mark := proven_mark(texts):
        return mark
    doubtful = [i for i, text in enumerate(texts) if _EITHER.fullmatch(text)]
    if not doubtful:
        return "."
    marks = {texts[i][-4] for i in doubtful}
    plain = [text.lstrip("+-") for text in texts if text.lstrip("+-").isdigit()]
    if len(marks) == 1:
        mark = marks.pop()
        if mark == "." and (delimiter == "," or (delimiter != ";" and not plain)):
            return "."
        if any(len(text) > 3 for text in plain):  # Thousands are not grouped in this file.
            return mark
        # Decimals that drop their zeros in "12" would not keep them in "1,250".
        if any(text != "0" for text in plain) and any(texts[i][-1] == "0" for i in doubtful):
            return "," if mark == "." else "."
    raise ValueError(
        f"{where(doubtful[0])}: {texts[doubtful[0]]!r} could have a decimal mark or a thousands "
        "separator. Name the decimal mark with decimal='.' or ',' (--decimal)."
    )


def parse_numbers(
    texts: Sequence[str], decimal: str | None, delimiter: str, where: Callable[[int], str]
) -> Array:
    """Read texts under one convention. ``where`` names the place of a text, for errors."""
    texts = [tidy(text) for text in texts]
    decimal = decimal or _decimal_mark(texts, delimiter, where)
    plain = str.maketrans({".": None, ",": None, " ": None, "'": None, decimal: "."})
    values, matches = np.full(len(texts), np.nan), _GRAMMARS[decimal].fullmatch
    for i, text in enumerate(texts):
        if matches(text):
            values[i] = float(text.translate(plain))
        elif text not in MISSING:
            raise ValueError(
                f"{where(i)}: {text!r:.60} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or leave the cell empty if it is missing."
            )
    return values
