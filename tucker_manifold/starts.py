"""Starting points: the default one, and the paper's three exactly as printed."""

from .estimation.published import one_bit, poisson_log, truncated_hooi
from .estimation.starts import robust

__all__ = ["one_bit", "poisson_log", "robust", "truncated_hooi"]
