"""Real tensors with labels, and simulators for the paper's models."""

from .real import (
    load_coauthors,
    load_flights,
    load_hangzhou,
    load_kinship,
    load_taxis,
    load_trade,
    load_trade_regions,
)
from .simulated import simulate_binary, simulate_gaussian, simulate_heavy_tailed, simulate_poisson

__all__ = [
    "load_coauthors",
    "load_flights",
    "load_hangzhou",
    "load_kinship",
    "load_taxis",
    "load_trade",
    "load_trade_regions",
    "simulate_binary",
    "simulate_gaussian",
    "simulate_heavy_tailed",
    "simulate_poisson",
]
