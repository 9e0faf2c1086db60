"""Tests of a model against the data, and of one model against another."""

from .averaging import model_average
from .comparison import compare, fit_all
from .goodness import goodness_of_fit
from .identifiable import identifiability
from .planning import study_design
from .profiles import profile
from .ratio import LikelihoodRatio, analysis_of_deviance, likelihood_ratio
from .sightings import m_array
from .simulated import neutral_check, simulation_check

__all__ = [
    "LikelihoodRatio",
    "analysis_of_deviance",
    "compare",
    "fit_all",
    "goodness_of_fit",
    "identifiability",
    "likelihood_ratio",
    "m_array",
    "model_average",
    "neutral_check",
    "profile",
    "simulation_check",
    "study_design",
]
