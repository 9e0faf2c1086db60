"""Built-in quantities, for `cjax.derive`, `cjax.sensitivities` and `cjax.influence`.

Any JAX function of `Rates` is a quantity too.
"""

from .sensitivity.newcomer import expected_lrs, life_expectancy, lrs_variance
from .sensitivity.of_animals import individual_growth_rate, individual_lrs
from .sensitivity.of_rates import Rates

__all__ = [
    "Rates",
    "expected_lrs",
    "individual_growth_rate",
    "individual_lrs",
    "life_expectancy",
    "lrs_variance",
]
