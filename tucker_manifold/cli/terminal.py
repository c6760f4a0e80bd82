"""What the commands print, and the warnings that they gather."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any


def printable(text: str) -> str:
    """Return text on one line, with nothing that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


@contextlib.contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Give a list that holds, once the block has ended, each warning meant for the user."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught)


def print_warnings(messages: Sequence[str]) -> None:
    """Print each warning on one line of the standard error."""
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr)


def conclude(
    arguments: argparse.Namespace,
    summary: dict[str, Any],
    lines: Sequence[str],
    notes: Sequence[str],
    warned: Sequence[str],
    files: Sequence[Path],
) -> None:
    """End a command: print its summary as JSON, or else some lines and what was assumed."""
    print_warnings(warned)
    if arguments.json:
        whole = summary | {"notes": notes, "warnings": warned, "files": list(map(str, files))}
        # JSON has no NaN, so such a number is read back as null first.
        print(json.dumps(json.loads(json.dumps(whole), parse_constant=lambda _: None), indent=2))
        return
    print(*map(printable, lines), sep="\n", end="\n" * bool(lines))
    print("\nWhat was assumed:", *(f"  {printable(note)}" for note in notes), sep="\n")
    print(f"\nResults are in {arguments.out}. Open {arguments.out / 'report.html'} first.")
