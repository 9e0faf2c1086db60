import numpy as np
import pandas as pd

import cjax
from cjax.inference.descent import Curvature
from cjax.models.design import Design


def result_at(model, data, seed, **options):
    """A `Fit` at random coefficients, for tests of what comes after fitting."""
    design = Design.of(model, data, **options)
    n = len(design.names)
    theta = 0.3 * np.random.default_rng(seed).normal(size=n)
    curvature = Curvature(np.full(n, 100.0), np.eye(n))
    optima = pd.DataFrame({"log_likelihood": [np.nan], "starts": [0]})
    return cjax.Fit(design, theta, np.nan, n, True, {}, (), optima, 0, curvature)
