"""Read any model that the package has saved."""

from __future__ import annotations

import os
from typing import Any

from .families.base import Family
from .model.regression.result import KIND, regression_from
from .results import saving
from .results.decomposition import Decomposition


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Any:
    """Read a model that its ``save`` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : path-like
        The file.
    family : Family, optional
        Required if the fit used a family of your own, whose code a file cannot hold.
        The fit gets a copy of it, with the parameters that were saved.

    Returns
    -------
    Decomposition or Regression

    Raises
    ------
    ValueError
        If the file is damaged, is not a fit, or comes from a newer release.
    """

    def build(header: dict[str, Any], arrays: dict[str, Any]) -> Any:
        if header.get("model") == KIND:
            return regression_from(header, arrays, family)
        return Decomposition(**vars(saving.fit_from(header, arrays, family)))

    return saving.read(path, build)
