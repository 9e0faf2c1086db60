"""The HTML report, and plots. Each plot is a Matplotlib `Figure`, with `savefig(path)`."""

from .elasticities import plot_elasticities
from .estimates import plot_chains, plot_estimates
from .fitness import plot_fitness
from .lives import plot_life, plot_lrs
from .page import write_report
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
    "plot_chains",
    "plot_elasticities",
    "plot_estimates",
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
    "write_report",
]
