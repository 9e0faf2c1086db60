"""Fitness as jitted functions of latent paths and of counts."""

from .decoding import Decoding, decode
from .distribution import lrs_distribution
from .individual import individual_fitness
from .metrics import Life
from .summary import Fitness

__all__ = ["Decoding", "Fitness", "Life", "decode", "individual_fitness", "lrs_distribution"]
