"""From individuals to populations: regressions of vital rates, and projection models."""

from .bridge import BridgedModel
from .contrasts import decompose, perturbations, summarise
from .ipm import IPM
from .ladder import model_ladder
from .lifetimes import Lifetime, pool
from .matrices import MatrixModel
from .projection import Projection
from .rates import FromAge, Normal, Recruitment
from .regressing import regress
from .regression import Regression, RegressionFit, RegressionPosterior

__all__ = [
    "IPM",
    "BridgedModel",
    "FromAge",
    "Lifetime",
    "MatrixModel",
    "Normal",
    "Projection",
    "Recruitment",
    "Regression",
    "RegressionFit",
    "RegressionPosterior",
    "decompose",
    "model_ladder",
    "perturbations",
    "pool",
    "regress",
    "summarise",
]
