"""Numbers as people write them, with either decimal mark and any grouping."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from ...doubts import DoubtError
from ...manifold.multilinear import Array

MISSING = (
    *("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "None", "#N/A"),
    *("<NA>", "n.a.", ":", ".", "..", "...", "\u2026", "-nan", "-NaN"),
    *("-", "--", "\u2013", "\u2014"),
)
_CURRENCY = re.compile(
    r"(?:\b[A-Z]{1,2})?\$|[\xa3\xa5\u20a0-\u20bf]|\b(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)\b"
)
# Eurostat's letters could be units elsewhere, as in "2 bn". Provisional, estimated and revised
# cannot.
_OFFICE_FLAG = re.compile(r"(?<=[\d:]) +(?:[bcdefimnprsuvz]{1,4}|[a-z]*@[A-Z])$")
_PLAIN_FLAG = re.compile(r"(?<=\d)(?: +[epr]| *\([epr]\)| *\[[epr]\]| *\*+)$")
_FAILED = re.compile(r"#[A-Z/0]+[!?]?|[-\u2013\u2014]+|< ?[\d.,]+")
_MARK = re.compile(r"(?!(?i:inf|infinity)$)[^\d,]{1,20}")  # What may stand for a missing value.
_MOST_MARKS = 4
_LEDGER = re.compile(r"(?<=\d) ?[CD][Rr]$")  # Credit or debit. Its sign depends on the account.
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


def _bare(text: str, flag: re.Pattern[str]) -> str:
    """Return an amount with no flag or currency, and a minus sign for an accountant's brackets."""
    text = _CURRENCY.sub("", flag.sub("", text)).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    return text.replace("- ", "-")


def amount_share(texts: Sequence[str]) -> float:
    """Return the share of texts that are amounts, of those not missing or a failed formula."""
    texts = [text for text in map(tidy, texts) if text not in MISSING]
    texts = [_LEDGER.sub("", text.removesuffix("%")) for text in texts]
    bare = [
        _bare(_PLAIN_FLAG.sub("", text), _OFFICE_FLAG)
        for text in texts
        if not _FAILED.fullmatch(text)
    ]
    amounts = [is_number(text) for text in bare if text not in MISSING]
    if amounts:
        return sum(amounts) / len(amounts)
    return float(any(t[:1] == "#" and _FAILED.fullmatch(t) for t in texts))


def _undecorated(
    texts: list[str], official: bool, where: Callable[[int], str], notes: list[str]
) -> list[str]:
    flag = _OFFICE_FLAG if official or ":" in texts else _PLAIN_FLAG
    bare, currency = list(texts), None
    for i, text in enumerate(texts):
        if text[:1].isdigit() and text[-1].isdigit():
            continue
        amount = _bare(text, flag)
        if not is_number(amount):
            bare[i] = ":" if _OFFICE_FLAG.sub("", text) == ":" else text
            continue
        bare[i] = amount
        if flag.search(text):
            notes.append("Flags after numbers, such as p for provisional, are dropped.")
        sign = _CURRENCY.search(text)
        if sign:
            currency = currency or sign[0]
            if sign[0] != currency:
                raise ValueError(
                    f"{where(i)}: {text!r} is not in {currency}, as other amounts are. "
                    "Convert them to one currency."
                )
            notes.append(f"Amounts are in {currency}.")
        if text.endswith(")") and amount.startswith("-"):
            notes.append("Amounts in brackets are negative.")
    return bare


def proven_mark(texts: Sequence[str]) -> str | None:
    """Return the decimal mark of the first text that reads one way only."""
    for text in texts:
        if "." not in text and "," not in text:
            continue
        marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def _decimal_mark(texts: Sequence[str], delimiter: str, where: Callable[[int], str]) -> str:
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
    raise DoubtError(
        f"{where(doubtful[0])}: {texts[doubtful[0]]!r} could have a decimal mark or a thousands "
        "separator. Name the decimal mark with decimal='.' or ','.",
        {"decimal": "," if delimiter == ";" else "."},
    )


def parse_numbers(
    texts: Sequence[str],
    decimal: str | None,
    delimiter: str,
    where: Callable[[int], str],
    notes: list[str],
    *,
    official: bool = False,
    likely: str | None = None,
) -> Array:
    """Read texts under one convention, and add to ``notes`` what was dropped from them.

    ``where`` names the place of a text, for errors. An ``official`` table has Eurostat's
    flags. ``likely`` is the decimal mark of the table's other columns.
    """
    texts = _undecorated([tidy(text) for text in texts], official, where, notes)
    likely = "." if official else likely  # Eurostat never groups thousands.
    decimal = decimal or proven_mark(texts) or likely or _decimal_mark(texts, delimiter, where)
    plain = str.maketrans({".": None, ",": None, " ": None, "'": None, decimal: "."})
    values, matches = np.full(len(texts), np.nan), _GRAMMARS[decimal].fullmatch
    for i, text in enumerate(texts):
        if matches(text):
            values[i] = float(text.translate(plain))
        elif text not in MISSING:
            words = [
                own for own in dict.fromkeys(texts) if own not in MISSING and _MARK.fullmatch(own)
            ]
            remedies = [{"missing": ",".join(words)}] * (
                text in words and len(words) <= _MOST_MARKS
            )
            raise DoubtError(
                f"{where(i)}: {text!r:.60} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or if it means that the value is missing, name it with missing=.",
                *remedies,
            )
    return values
