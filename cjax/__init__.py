"""Multievent capture-recapture models and individual fitness, in JAX."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from ._errors import CjaxWarning, DataError, ModelError
from ._runtime import use_all_cores, use_cache

if TYPE_CHECKING:
    from . import datasets, demography, hmm, quantities, recipes, report
    from .checks import (
        LikelihoodRatio,
        analysis_of_deviance,
        compare,
        fit_all,
        goodness_of_fit,
        identifiability,
        likelihood_ratio,
        m_array,
        model_average,
        neutral_check,
        profile,
        simulation_check,
        study_design,
    )
    from .data import Histories, bin_offspring, read
    from .fitness import Decoding, Fitness, Life, decode, individual_fitness, lrs_distribution
    from .inference import Draws, Fit, Posterior, fit, sample
    from .likelihood import Likelihood
    from .models import CJS, Changing, Multievent, Multistate, Rate, Simulation, Step, StepModel
    from .scale import ClusterError, Parts, connect
    from .sensitivity import Sensitivities, derive, influence, sensitivities  # type: ignore[no-redef]
    from .storage import load

__version__ = "0.1.0"

__all__ = [
    "CJS",
    "Changing",
    "CjaxWarning",
    "ClusterError",
    "DataError",
    "Decoding",
    "Draws",
    "Fit",
    "Fitness",
    "Histories",
    "Life",
    "Likelihood",
    "LikelihoodRatio",
    "ModelError",
    "Multievent",
    "Multistate",
    "Parts",
    "Posterior",
    "Rate",
    "Sensitivities",
    "Simulation",
    "Step",
    "StepModel",
    "analysis_of_deviance",
    "bin_offspring",
    "compare",
    "connect",
    "datasets",
    "decode",
    "demography",
    "derive",
    "fit",
    "fit_all",
    "goodness_of_fit",
    "hmm",
    "identifiability",
    "individual_fitness",
    "influence",
    "likelihood_ratio",
    "load",
    "lrs_distribution",
    "m_array",
    "model_average",
    "neutral_check",
    "profile",
    "quantities",
    "read",
    "recipes",
    "report",
    "sample",
    "sensitivities",
    "simulation_check",
    "study_design",
    "use_all_cores",
    "use_cache",
]

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

# Parts load on first use, so that reading a file or asking for help does not wait for JAX.
_MODULES = ("datasets", "demography", "hmm", "quantities", "recipes", "report")
_PARTS = (
    "data",
    "models",
    "likelihood",
    "inference",
    "fitness",
    "sensitivity",
    "checks",
    "storage",
    "scale",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        for part in _PARTS if name in __all__ else ():
            module = importlib.import_module(f"{__name__}.{part}")
            if name in module.__all__:
                globals()[name] = getattr(module, name)
                return globals()[name]
        raise AttributeError(f"module 'cjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
