"""Optimization over tensors of fixed Tucker rank, and low-rank plus sparse decomposition."""

import importlib
from typing import TYPE_CHECKING, Any

from . import interrupts as _interrupts  # noqa: F401  It must come before the slow imports.
from . import starts
from .data.labelled import Labelled
from .data.observations import Observations
from .doubts import FitWarning
from .families.base import Family
from .families.bernoulli import Bernoulli
from .families.beta import Beta
from .families.beta_binomial import BetaBinomial
from .families.binomial import Binomial
from .families.censored import CensoredGaussian
from .families.checks import check_family
from .families.dirichlet_multinomial import DirichletMultinomial
from .families.gamma import Gamma
from .families.gaussian import Gaussian
from .families.huber import Huber
from .families.mixed import Mixed
from .families.multinomial import Multinomial
from .families.negative_binomial import NegativeBinomial
from .families.ordinal import Ordinal
from .families.parameters import Parameter
from .families.poisson import Poisson
from .families.quantile import Quantile
from .families.student import StudentT
from .families.tweedie import Tweedie
from .families.weibull import Weibull
from .families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from .loading import load
from .losses.automatic import AutogradLoss
from .losses.base import Loss
from .losses.entrywise import EntrywiseLoss
from .losses.penalties import Penalty, Roughness
from .losses.regression import RegressionLoss
from .losses.through_operator import OperatorLoss
from .manifold.approximation import hooi
from .manifold.checks import check_gradient, check_hessian, check_retraction
from .manifold.manifold import TuckerManifold
from .manifold.point import TuckerPoint, TuckerTangent, to_dense
from .model.cells.starts import hosvd
from .model.decompose import decompose
from .model.minimizing.minimize import minimize
from .model.priors.structure import Covariates, Ordered
from .model.regression.regress import regress
from .model.selection import select
from .results.decomposition import Decomposition
from .solvers.adam import Adam
from .solvers.descent import PrunedGradientDescent
from .solvers.gauss_newton import GaussNewton
from .solvers.progress import Status
from .solvers.pruning.sparse import SparseComponent
from .solvers.rules import StepRule

if TYPE_CHECKING:
    from . import analysis, datasets, plot
    from .data.readers.frames import from_frame
    from .data.readers.networks import from_hyperedges, from_layers
    from .data.readers.reading import read
    from .series.events.find import find_events
    from .series.forecast import forecast

__version__ = "0.1.0"

__all__ = [
    "Adam",
    "AutogradLoss",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "CensoredGaussian",
    "Covariates",
    "Decomposition",
    "DirichletMultinomial",
    "EntrywiseLoss",
    "Family",
    "FitWarning",
    "Gamma",
    "GaussNewton",
    "Gaussian",
    "Huber",
    "Labelled",
    "Loss",
    "Mixed",
    "Multinomial",
    "NegativeBinomial",
    "Observations",
    "OperatorLoss",
    "Ordered",
    "Ordinal",
    "Parameter",
    "Penalty",
    "Poisson",
    "PrunedGradientDescent",
    "Quantile",
    "RegressionLoss",
    "Roughness",
    "SparseComponent",
    "Status",
    "StepRule",
    "StudentT",
    "TuckerManifold",
    "TuckerPoint",
    "TuckerTangent",
    "Tweedie",
    "Weibull",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "analysis",
    "check_family",
    "check_gradient",
    "check_hessian",
    "check_retraction",
    "datasets",
    "decompose",
    "find_events",
    "forecast",
    "from_frame",
    "from_hyperedges",
    "from_layers",
    "hooi",
    "hosvd",
    "load",
    "minimize",
    "plot",
    "read",
    "regress",
    "select",
    "starts",
    "to_dense",
]

_EDGES = {
    "find_events": ".series.events.find",
    "forecast": ".series.forecast",
    "from_frame": ".data.readers.frames",
    "from_hyperedges": ".data.readers.networks",
    "from_layers": ".data.readers.networks",
    "read": ".data.readers.reading",
}


def __getattr__(name: str) -> Any:
    """Import the edges of the package on first use."""
    if name in ("analysis", "datasets", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name in _EDGES:
        return getattr(importlib.import_module(_EDGES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
