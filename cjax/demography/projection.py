"""`Projection`: the analyses that every projection model has."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from .._errors import ModelError, whole_number
from . import classes, lifetimes, uncertainty, validity
from .cycles import Cycle, Parameters, Shifts, as_parameters, require_known
from .eigen import Scalar, State
from .outputs import OF_SIZE, SCALARS, VECTORS, Outputs
from .vitals import Vitals
from .years import Stochastic, stochastic

Structure = Float[Array, "*class_age_size"]
Quantity = str | Callable[[Any], Any]

_RATES = {"generation": "net_reproductive_rate", "cohort": "cohort_reproductive_rate"}
_TIMES = {
    "replacement": "replacement_time",
    "parents": "age_of_parents",
    "cohort": "cohort_generation_time",
}


@partial(jax.jit, static_argnums=1)
def outputs_of(vitals: Vitals, names: tuple[str, ...]) -> list[Array]:
    found = Outputs(vitals)
    return [getattr(found, name) for name in names]


@partial(jax.jit, static_argnums=1)
def slopes_of(vitals: Vitals, name: str) -> tuple[Scalar, dict[str, Array]]:
    """A scalar output, and its gradient in the vital rates."""

    def output(rates: dict[str, Array]) -> Scalar:
        return getattr(Outputs(eqx.tree_at(lambda v: v.rates, vitals, rates)), name)

    return jax.value_and_grad(output)(vitals.rates)


def _pulled(cycle: Cycle, parameters: Parameters, rest: Any, slopes: Any) -> Parameters:
    return jax.vjp(lambda p: cycle.vitals(p, *rest).rates, parameters)[1](slopes)[0]


@partial(jax.jit, static_argnums=(1, 2))
def _of_kernel(vitals: Vitals, elasticities: bool, whole: bool) -> dict[str, Array]:
    return Outputs(vitals).of_kernel(elasticities, whole)


@partial(jax.jit, static_argnums=2)
def _projected(vitals: Vitals, start: State, steps: int) -> Array:
    blocks = vitals.blocks()
    return jax.lax.scan(lambda x, _: (blocks(x), x), start, length=steps + 1)[1]


class Projection(eqx.Module):
    """A population model. Its outputs are JAX arrays, and work under `jit`, `grad` and `vmap`.

    An array over the population has the axes class, age, and size or stage, less any that the
    model lacks. A rate out of range, or an iteration that does not converge, raises a `ModelError`;
    under a transformation, where nothing can be raised, it gives NaN.
    """

    parameters: dict[str, Array]
    _shifts: Shifts
    _mixing: Float[Array, "to_class from_class"]
    _cycle: Cycle = eqx.field(static=True)

    def _begin(self, cycle: Cycle, parameters: Parameters) -> None:
        self.parameters, self._shifts, self._mixing = parameters, {}, np.ones((1, 1))  # type: ignore[assignment]
        self._cycle = cycle

    def __check_init__(self) -> None:
        validity.require_valid(self._cycle, self._vitals())

    @property
    def ages(self) -> np.ndarray | None:
        return self._cycle.ages

    @property
    def sizes(self) -> np.ndarray | None:
        """The midpoints of the mesh."""
        return self._cycle.sizes

    @property
    def stages(self) -> tuple[str, ...] | None:
        return self._cycle.stages

    def growth_rate(self) -> Scalar:
        """The dominant eigenvalue of P + F."""
        return self._output("growth_rate")

    def stable_structure(self) -> Structure:
        """The share of the population in each state, in the long run."""
        return self._output("stable_structure")

    def reproductive_value(self) -> Structure:
        """Scaled to a mean of one over the stable structure."""
        return self._output("reproductive_value")

    def net_reproductive_rate(self, definition: str = "generation") -> Scalar:
        """R0. By "generation", the dominant eigenvalue of F (I - P)^-1.

        By "cohort", the mean lifetime offspring of those born at the stable structure.
        """
        require_known([definition], _RATES, "definition")
        return self._output(_RATES[definition])

    def generation_time(self, definition: str = "replacement") -> Scalar:
        """By "replacement", ln R0 / ln growth rate, which is the Tc of Plard et al. (2015).

        By "parents", their mean age at the stable structure, weighted by their offspring's
        reproductive value. By "cohort", the mean age at which a cohort has its offspring. A parent
        at its first census counts as aged one.
        """
        require_known([definition], _TIMES, "definition")
        return self._output(_TIMES[definition])

    def life_expectancy(self) -> Scalar:
        """The censuses at which a newborn of the stable population is alive, with its first."""
        return self._output("life_expectancy")

    def lifespan_variance(self) -> Scalar:
        return self._output("lifespan_variance")

    def mean_survival(self) -> Scalar:
        """Over the stable structure. With `mean_recruitment` it sums to the growth rate."""
        return self._output("mean_survival")

    def mean_recruitment(self) -> Scalar:
        return self._output("mean_recruitment")

    def mean_size(self) -> Scalar:
        return self._output("mean_size")

    def summary(self) -> pd.Series:
        """Every scalar output, under the name by which `sensitivities` and `intervals` know it."""
        values = np.array(outputs_of(self._vitals(), self._scalars))
        for name, value in zip(self._scalars, values, strict=True):
            self._require_finite(name, value)
        return pd.Series(values, pd.Index(self._scalars, name="output"))

    def project(self, steps: int, start: ArrayLike | None = None) -> Float[Array, "time ..."]:
        """The population at times 0 to `steps`; by default, from one newborn's worth."""
        vitals = self._vitals()
        first = self._start(start, vitals)
        return self._shown(_projected(vitals, first, whole_number("steps", steps, 0)), 1)

    def sensitivities(self, of: Quantity = "growth_rate") -> dict[str, Array]:
        """An output's derivative in each parameter.

        Args:
            of: A name in `summary`, "stable_structure", "reproductive_value", or a JAX function of
                the model that returns an array.
        """
        return self._derivatives(of)[1]

    def elasticities(self, of: Quantity = "growth_rate") -> dict[str, Array]:
        """Each sensitivity, times its parameter, over the output. An output of zero has none."""
        value, slopes = self._derivatives(of)
        return {
            name: slope * jnp.tensordot(1 / value, self.parameters[name], 0)
            for name, slope in slopes.items()
        }

    def kernel_sensitivities(self, by: str | None = None) -> dict[str, Array]:
        """The growth rate's derivatives in the entries of P ("survival") and F ("recruitment").

        Args:
            by: Sum them by the source's "age", its "size" or "stage", or both ("state"). By
                default each block is whole, with the destination's size before the source's.
        """
        return self._kernel(False, by)

    def kernel_elasticities(self, by: str | None = None) -> dict[str, Array]:
        """As `kernel_sensitivities`. Over both kernels they sum to one."""
        return self._kernel(True, by)

    def intervals(
        self,
        of: Sequence[str] | Quantity | None = None,
        *,
        draws: int | Mapping[str, Any] = 1000,
        supposed: Mapping[str, Any] | None = None,
        level: float = 0.95,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each output's `estimate`, and its `se`, `lower` and `upper` over draws of the parameters.

        Fits are drawn from their normal approximations, each apart from the others, and posteriors
        from their draws. The estimate is the output at the model's own parameters.

        Args:
            of: Names in `summary`, by default all; or a JAX function of the model that returns a
                number, a vector or a mapping, such as `lambda m: m.sensitivities()`.
            draws: How many, or your own by parameter, as a frame or a mapping.
            supposed: A function `(generator, n)` that draws each parameter that was not estimated.
        """
        return uncertainty.intervals(self, of, draws, supposed or {}, level, seed, progress)

    def stochastic_growth_rate(
        self,
        sd: Mapping[str, Any] | None = None,
        *,
        group: str = "year",
        correlation: float = 0.0,
        years: int = 2000,
        seed: int = 0,
    ) -> Stochastic:
        """The long-run growth rate when years shift the rates at random, and its simulation `se`.

        Args:
            sd: For rates or parameters, as in `shifted`. It adds to, or overrides, the SDs that the
                regressions found for `group`.
            correlation: Between each pair of shifts within a year.
        """
        found = stochastic(self, self._deviations(group, sd), correlation, years, seed)
        self._require_finite("stochastic growth rate", found.estimate)
        return found

    def lifetime_offspring(
        self,
        litter: Any = None,
        *,
        breeders: str | None = None,
        start: Any = None,
        most: int = 4096,
    ) -> "lifetimes.Lifetime":
        """The distribution of lifetime offspring (LRS), and its split between luck and classes.

        Args:
            litter: The distribution of one year's offspring, whose mean the model gives: "poisson",
                "bernoulli", or the chances of 0, 1, 2, ... on a last axis, after the population's.
                A `Recruitment` implies its own.
            breeders: Who breeds in a year: "any", whatever its fate; only "survivors"; or only
                those who are "dying". The mean stays the same.
            start: A stage's name or a structure; by default, newborns of the stable population.
            most: The largest count that is tabulated. The moments are exact regardless.
        """
        vitals = self._vitals()
        rewards = lifetimes.offspring(self, vitals, litter, breeders)
        return lifetimes.distribution(vitals, rewards, self._start(start, vitals), most)

    def lifespan(self, *, start: Any = None, most: int = 4096) -> "lifetimes.Lifetime":
        """The distribution of the number of censuses alive. See `lifetime_offspring`."""
        vitals = self._vitals()
        return lifetimes.distribution(
            vitals, lifetimes.censuses(vitals), self._start(start, vitals), most
        )

    def with_parameters(self, changes: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with some parameters changed. It shares compiled code with this model."""
        new = as_parameters({**dict({} if changes is None else changes.items()), **named})
        require_known(new, self.parameters, "parameter")
        return self._changed(parameters=self.parameters | new)

    def shifted(self, shifts: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with something added to some rates' intercepts, or to some parameters.

        A regression moves on its link's scale. Otherwise a probability moves on the logit scale,
        recruitment on the log scale, and growth and inheritance by their means.
        """
        return self._changed(_shifts=classes.added(self, {**(shifts or {}), **named}))

    def with_classes(
        self,
        shifts: Mapping[str, Any],
        proportions: ArrayLike | None = None,
        *,
        fidelity: float = 0.0,
    ) -> Self:
        """A copy in which each animal belongs for life to a class.

        Args:
            shifts: For rates or parameters, as in `shifted`, one value for each class.
            proportions: Of the classes at birth; by default equal.
            fidelity: The chance that a newborn takes its mother's class instead.
        """
        return self._changed(**classes.divided(self, shifts, proportions, fidelity))

    def with_quality(
        self,
        n: int = 5,
        sd: Mapping[str, float] | None = None,
        *,
        group: str = "id",
        fidelity: float = 0.0,
    ) -> Self:
        """`with_classes`, for one normal quality that moves every rate by its SD between animals.

        The `n` classes are Gauss-Hermite nodes. `sd` adds to, or overrides, the SDs that the
        regressions found for `group`; a negative one makes a trade-off.
        """
        shifts, proportions = classes.of_quality(self._deviations(group, sd), n)
        return self.with_classes(shifts, proportions, fidelity=fidelity)

    def __repr__(self) -> str:
        sizes = {
            "classes": self._mixing,
            "ages": self.ages,
            "sizes": self.sizes,
            "stages": self.stages,
        }
        axes = [f"{len(x)} {name}" for name, x in sizes.items() if x is not None and len(x) > 1]
        shape = " x ".join(axes) or "1 state"
        return f"{type(self).__name__}({shape}, {len(self.parameters)} parameters)"

    @property
    def _scalars(self) -> tuple[str, ...]:
        return tuple(x for x in SCALARS if self.sizes is not None or x not in OF_SIZE)

    @property
    def _axes(self) -> tuple[bool, bool, bool]:
        within = self.sizes is not None or self.stages is not None
        return len(self._mixing) > 1, self.ages is not None, within

    def _vitals(self) -> Vitals:
        return self._cycle.compiled(Cycle.vitals)(self.parameters, self._shifts, self._mixing)

    def _replaced(self, **fields: Any) -> Self:
        model = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(model, name, value)
        return model

    def _changed(self, **fields: Any) -> Self:
        model = self._replaced(**fields)
        validity.require_valid(self._cycle, model._vitals())
        return model

    def _shown(self, array: Array, first: int = 0) -> Array:
        return array.squeeze(tuple(first + k for k, kept in enumerate(self._axes) if not kept))

    def _output(self, name: str) -> Array:
        require_known([name], self._scalars + VECTORS, "output")
        (value,) = outputs_of(self._vitals(), (name,))
        self._require_finite(name, value)
        return self._shown(value) if name in VECTORS else value

    def _require_finite(self, name: str, value: Any) -> None:
        if validity.is_traced(value) or all(np.isfinite(x).all() for x in jax.tree.leaves(value)):
            return
        vitals = self._vitals()
        validity.require_valid(self._cycle, vitals)
        if not np.isfinite(outputs_of(vitals, VECTORS)).all():
            raise ModelError(
                f"The iteration for the {name} did not converge in {vitals.limit:,} steps, as when "
                "two parts of a life cycle grow equally fast. Raise max_iterations, or model the "
                "parts apart."
            )
        raise ModelError(
            f"The {name} is not finite. Check for animals that never die, as with a survival of 1 "
            "at the last age, and for a stable population in which none breeds."
        )

    def _derivatives(self, of: Quantity) -> tuple[Array, dict[str, Array]]:
        if not self.parameters:
            raise ModelError(
                "This model has no parameters. Give some, or use kernel_sensitivities."
            )
        if callable(of) or of in VECTORS:

            def twice(parameters: Parameters) -> tuple[Array, Array]:
                model = self._replaced(parameters=parameters)
                return (of(model) if callable(of) else model._output(of),) * 2

            slopes, value = jax.jacfwd(twice, has_aux=True)(self.parameters)
        else:
            require_known([of], self._scalars + VECTORS, "output")
            value, of_rates = slopes_of(self._vitals(), of)
            rest = self._shifts, self._mixing
            slopes = self._cycle.compiled(_pulled)(self.parameters, rest, of_rates)
        self._require_finite(f"derivative of {getattr(of, '__name__', of)}", (value, slopes))
        return value, {name: slopes[name] for name in self.parameters}

    def _kernel(self, elasticities: bool, by: str | None) -> dict[str, Array]:
        _, has_ages, within = self._axes
        summed: dict[str | None, tuple[int, ...]] = {None: (), "state": ()}
        summed |= {"age": (0, 2)} if has_ages else {}
        summed |= {"stage" if self.sizes is None else "size": (0, 1)} if within else {}
        require_known([by], summed, "axis")
        found = _of_kernel(self._vitals(), elasticities, by is None and within)
        self._require_finite("kernel's derivative", found)
        return {k: x.sum(summed[by]) if summed[by] else self._shown(x) for k, x in found.items()}

    def _start(self, start: Any, vitals: Vitals) -> State:
        if start is None:
            (newborn,) = outputs_of(vitals, ("newborn",))
            self._require_finite("newborns' structure", newborn)
            return newborn
        if isinstance(start, str):
            require_known([start], self.stages or (), "stage")
            assert self.stages is not None
            shares = self._start(None, vitals).sum(axis=(1, 2))
            return jnp.zeros(vitals.shape).at[:, 0, self.stages.index(start)].set(shares)
        given, shape = jnp.asarray(start, float), self._shown(np.zeros(vitals.shape)).shape  # type: ignore[arg-type]
        if given.shape != shape or not (validity.is_traced(given) or (given >= 0).all()):
            raise ModelError(f"start is not valid. Give numbers of animals, with shape {shape}.")
        return given.reshape(vitals.shape)

    def _deviations(self, group: str, sd: Mapping[str, Any] | None) -> dict[str, Any]:
        found = {k: x for k, x in self._cycle.deviations(group).items() if x > 0} | dict(sd or {})
        if not found:
            raise ModelError(
                f"No rate has a variance between levels of {group!r}. Fit regressions with "
                f"(1|{group}), name another group, or suppose one, as in sd={{'survival': 0.5}}."
            )
        require_known(found, [*self._cycle.rate_names, *self.parameters], "rate or parameter")
        return found
