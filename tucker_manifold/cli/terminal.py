"""What the commands print, and the warnings that they gather."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence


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
