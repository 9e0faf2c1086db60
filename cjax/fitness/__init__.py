"""Fitness as jitted functions of latent paths and of counts."""

from .distribution import lrs_distribution
from .individual import individual_fitness
from .summary import Fitness

__all__ = ["Fitness", "individual_fitness", "lrs_distribution"]
