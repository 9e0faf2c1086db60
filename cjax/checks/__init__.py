"""Tests of a model against the data, and of one model against another."""

from .ratio import LikelihoodRatio, likelihood_ratio

__all__ = ["LikelihoodRatio", "likelihood_ratio"]
