"""Starting points: the default one, and the paper's three exactly as printed."""

from .model.cells.plan import robust
from .model.published import one_bit, poisson_log, truncated_hooi

__all__ = ["one_bit", "poisson_log", "robust", "truncated_hooi"]
