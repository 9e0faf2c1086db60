"""Plots. Each function returns a Matplotlib `Figure`; save it with `figure.savefig(path)`."""

from .elasticities import plot_elasticities
from .fitness import plot_fitness
from .lives import plot_life, plot_lrs
from .profiles import plot_profile

__all__ = ["plot_elasticities", "plot_fitness", "plot_life", "plot_lrs", "plot_profile"]
