"""Plots. Each function returns a Matplotlib `Figure`; save it with `figure.savefig(path)`."""

from .elasticities import plot_elasticities
from .fitness import plot_fitness
from .lives import plot_life, plot_lrs
from .populations import (
    plot_kernel_elasticities,
    plot_lifetime,
    plot_perturbations,
    plot_rates,
    plot_structure,
)
from .profiles import plot_profile
from .residuals import plot_residuals

__all__ = [
    "plot_elasticities",
    "plot_fitness",
    "plot_kernel_elasticities",
    "plot_life",
    "plot_lifetime",
    "plot_lrs",
    "plot_perturbations",
    "plot_profile",
    "plot_rates",
    "plot_residuals",
    "plot_structure",
]
