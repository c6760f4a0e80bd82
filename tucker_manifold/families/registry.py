"""The built-in families by name."""

from __future__ import annotations

from .base import Family
from .bernoulli import Bernoulli
from .beta import Beta
from .beta_binomial import BetaBinomial
from .binomial import Binomial
from .censored import CensoredGaussian
from .dirichlet_multinomial import DirichletMultinomial
from .gamma import Gamma
from .gaussian import Gaussian
from .huber import Huber
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson
from .quantile import Quantile
from .student import StudentT
from .tracing import is_from_library
from .tweedie import Tweedie
from .weibull import Weibull
from .zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "huber": Huber,
    "student_t": StudentT,
    "quantile": Quantile,
    "ordinal": Ordinal,
    "tweedie": Tweedie,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "censored_gaussian": CensoredGaussian,
    "beta": Beta,
    "weibull": Weibull,
    "multinomial": Multinomial,
    "beta_binomial": BetaBinomial,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
    "dirichlet_multinomial": DirichletMultinomial,
}


def as_family(family: str | Family) -> Family:
    """Return the family that a name stands for, or the family itself."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be an instance: write {family.__name__}().")
    name = str(family).lower().replace("-", "_").replace(" ", "_")
    if name not in FAMILIES:
        raise ValueError(f"Unknown family {family!r}. Use a Family, or one of {list(FAMILIES)}.")
    return FAMILIES[name]()


def is_built_in(family: Family) -> bool:
    """Tell whether a family, and every family that it is made of, comes with the library."""
    if not is_from_library(type(family)):
        return False
    parts = [p for v in vars(family).values() for p in (v if isinstance(v, tuple) else [v])]
    return all(is_built_in(part) for part in parts if isinstance(part, Family))
