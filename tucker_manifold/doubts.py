"""The warning that every layer of the package gives, and the error that an option can mend."""

from __future__ import annotations

from typing import Any


class FitWarning(UserWarning):
    """A fit was returned, but some part of it should not be trusted."""


class DoubtError(ValueError):
    """A table can be read only once the user has settled a question.

    Each of ``remedies`` is a set of options that may settle it. The likeliest comes first.
    """

    def __init__(self, message: str, *remedies: dict[str, Any]) -> None:
        super().__init__(message)
        self.remedies = remedies
