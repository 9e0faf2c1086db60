"""Plots. Each function returns a Matplotlib `Figure`; save it with `figure.savefig(path)`."""

from .fitness import plot_fitness

__all__ = ["plot_fitness"]
