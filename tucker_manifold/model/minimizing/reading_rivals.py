"""Rivals to the usual account of an operator's faulty readings."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...manifold.multilinear import Array
from ..estimate import Estimate
from ..loop import Fit, Plan, Rival, fit
from ..noise.tail import Tail
from ..regression import rivals
from .readings import Tapering

_FEWEST = 5  # Readings. Any fit can bend to fewer.
_CLEAR = 0.1  # A gain in the held-out score of a tenth of the error.


@dataclass(frozen=True, eq=False, kw_only=True)
class Monotone(Tapering):
    """Weights like Huber's: a far reading still pulls, but no harder than a near one."""

    def weights(self, tail: Tail, deviances: Array, squares: Array) -> Array:
        return 1 / np.sqrt(1 + squares / 4)


def _signal_rival(plan: Plan, found: Fit, _: object) -> Plan | None:
    """Follow the path again under monotone weights, and take that fit if it predicts better.

    A few readings can hold most of the signal, as the low frequencies of an image do. They look
    faulty at the start, and the others then say too little of that signal to win them back.
    """
    if found.verdict is None or np.count_nonzero(found.estimate.loss.robustness == 0) < _FEWEST:
        return None
    noise = Monotone(least=plan.blank.noise.least, last=plan.blank.noise.last)
    rival = fit(replace(plan, blank=replace(plan.blank, noise=noise)))
    assert rival.verdict is not None
    if rival.verdict.validation.score < found.verdict.validation.score + _CLEAR:
        return None
    return replace(plan.finishing(rival.estimate, rival.verdict), rivals=plan.rivals[1:])


def _tail_rival(plan: Plan, found: Fit, _: object) -> Plan | None:
    """Finish again with a sound tail of the noise let in, if there is one."""
    screened = rivals.with_its_tail(found.estimate)
    if screened is None:
        return None
    return plan.finishing(replace(found.estimate, noise=screened), found.verdict)


def _crowd_rival(plan: Plan, found: Fit, _: object) -> Plan | None:
    """Follow the path again on the sound readings, if a crowd of faulty ones passed for noise."""
    apart = rivals.without_a_crowd(found.estimate)
    if apart is None:
        return None
    sound = fit(plan.on(replace(apart.loss.samples, weights=apart.loss.weights)))
    finishing = plan.finishing(replace(sound.estimate, noise=apart.noise), sound.verdict)
    return replace(finishing, rivals=(_tail_rival,))


def rivals_for_readings(blank: Estimate) -> tuple[Rival, ...]:
    """Return the rivals of a plan that begins at this blank estimate."""
    if not isinstance(blank.noise, Tapering):
        return ()
    of_the_noise = (_crowd_rival, _tail_rival) if blank.task.sparse.has_rivals else ()
    return _signal_rival, *of_the_noise
