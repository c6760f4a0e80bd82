"""The estimator's optional rules, and how the scoreboard switches each one off.

A rule stays only if some row is 10% worse without it, in error or in time. The switches live here,
and not in the package: each replaces one function or constant by one that does nothing.
"""

import math
from typing import Any, NamedTuple
from unittest import mock


class Rule(NamedTuple):
    """Where a rule lives in ``tucker_manifold.model``, its off switch, and what needs it.

    That is a pattern of rows, or for a rule that no row shows yet, a test that fails without it.
    """

    path: str
    off: Any
    needed_by: str


def _first(value, *others, **options):
    return value


def _second(owner, value, *others, **options):
    return value


def _never(*arguments, **options):
    return None


RULES = {
    "reinitialisation": Rule("cells.noise.reinitialised", _first, "scene"),
    "copies": Rule("cells.pilots.without_copies", _first, "repeated slices"),
    "posterior-rows": Rule("cells.priors._at_posterior_rows", _first, "ragged trials"),
    "link-scale-start": Rule("cells.pilots._spans_decades", _never, "Gumbel"),
    "units": Rule("cells.units._disparity", lambda scales: 0.0, "mixed units"),
    "overdispersion": Rule("cells.plan.widened", _first, "Causes of death"),
    "idle-modes": Rule("growth._SPARSE", 0.0, "idle mode"),
    "pilot-sample": Rule("cells.pilots._FEWEST_CELLS", math.inf, "large: given"),
    "hopeless": Rule("path._is_hopeless", _never, "IL2data"),
    "sharp-rows": Rule("cells.priors._rows_are_sharp", _never, "large level"),
    "loosening": Rule("cells.noise.misfit_variance", lambda *_: 0.0, "late start"),
    "bounded-residuals": Rule("cells.priors.with_bounded_residuals", _first, "counts: microbes"),
    "widening": Rule("noise.model._WIDEST", 1.0, "IL2data|Gapminder|US births"),
    "overlap": Rule(
        "noise.leverage.DegreesOfFreedom.without_overlap", _first, "test_texture_is_not_taken"
    ),
    "deferral": Rule("growth._DEFERRED", 0.0, "test_noiseless_data_is_recovered"),
    "crowd": Rule("cells.plan.crowd_rival", _never, "breakdown map"),
    "peak": Rule("cells.plan.peak_rival", _never, "exact function"),
    "one-step": Rule("cells.pilots._sampled_cost", lambda *_: 0.0, "large: given"),
}


def switch_off(names):
    """Switch the named rules off for the rest of this process."""
    for name in names:
        mock.patch(f"tucker_manifold.model.{RULES[name].path}", RULES[name].off).start()
