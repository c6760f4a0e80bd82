"""The paper's three starts, exactly as printed."""

from .estimation.published import one_bit, poisson_log, truncated_hooi

__all__ = ["one_bit", "poisson_log", "truncated_hooi"]
