"""What a projection model implies, as functions of its vital rates."""

from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array

from .blocks import Lifetimes
from .eigen import Scalar, State, dominant, left, right
from .vitals import Vitals

# The scalar outputs, and what each is.
SCALARS = (
    "growth_rate",
    "net_reproductive_rate",
    "cohort_reproductive_rate",
    "replacement_time",
    "age_of_parents",
    "cohort_generation_time",
    "life_expectancy",
    "lifespan_variance",
    "mean_survival",
    "mean_recruitment",
    "mean_size",
    "size_variance",
    "mean_newborn_size",
)
OF_SIZE = SCALARS[-3:]
VECTORS = ("stable_structure", "reproductive_value")


class Outputs:
    """Each output is an attribute. One trace computes whatever they share only once."""

    def __init__(self, vitals: Vitals) -> None:
        self.vitals, self.blocks = vitals, vitals.blocks()

    @cached_property
    def growth_rate(self) -> Scalar:
        return dominant(self.blocks)

    @cached_property
    def stable_structure(self) -> State:
        return right(self.blocks)

    @cached_property
    def reproductive_value(self) -> State:
        return left(self.blocks, self.stable_structure)

    @cached_property
    def mean_survival(self) -> Scalar:
        return self.blocks.survivors(self.stable_structure).sum()

    @cached_property
    def mean_recruitment(self) -> Scalar:
        return self.blocks.recruits(self.stable_structure).sum()

    @cached_property
    def _rate(self) -> Scalar:
        """The growth rate, at no cost once the stable structure is known."""
        return self.mean_survival + self.mean_recruitment

    @cached_property
    def newborn(self) -> State:
        births = self.blocks.recruits(self.stable_structure)
        return self.blocks.at_first_age(births / births.sum())

    @cached_property
    def _lifetimes(self) -> Lifetimes:
        return Lifetimes.of(self.blocks)

    @cached_property
    def _visits(self) -> State:
        return self._lifetimes.visits(self.newborn)

    @cached_property
    def _visits_by_age(self) -> State:
        return self._lifetimes.visits(self._visits)

    @cached_property
    def net_reproductive_rate(self) -> Scalar:
        return dominant(self._lifetimes)

    @cached_property
    def cohort_reproductive_rate(self) -> Scalar:
        return self.blocks.recruits(self._visits).sum()

    @cached_property
    def life_expectancy(self) -> Scalar:
        return self._visits.sum()

    @property
    def lifespan_variance(self) -> Scalar:
        return 2 * self._visits_by_age.sum() - self.life_expectancy * (1 + self.life_expectancy)

    @property
    def cohort_generation_time(self) -> Scalar:
        return self.blocks.recruits(self._visits_by_age).sum() / self.cohort_reproductive_rate

    @cached_property
    def age_of_parents(self) -> Scalar:
        births = self.blocks.recruits(self.stable_structure)
        return self._rate / (self.reproductive_value[:, :1] * births).sum()

    @property
    def replacement_time(self) -> Scalar:
        """Near a growth rate of one the ratio is 0/0, so its expansion there takes over."""
        log_rate, lifetimes = jnp.log(self._rate), self._lifetimes
        near = jnp.abs(log_rate) < jnp.finfo(log_rate.dtype).eps ** (1 / 3)
        founders = right(lifetimes)
        twice = lifetimes.visits(lifetimes.visits(self.blocks.at_first_age(founders)))
        values, rate = left(lifetimes, founders), lifetimes(founders).sum()
        cohort = (values * self.blocks.recruits(twice)).sum() / rate
        ratio = jnp.log(rate) / jnp.where(near, 1, log_rate)
        return jnp.where(near, (cohort + self.age_of_parents) / 2, ratio)

    def _size(self, weights: State, power: int = 1) -> Scalar:
        assert self.vitals.sizes is not None
        return weights.sum(axis=(0, 1)) @ self.vitals.sizes**power

    @property
    def mean_size(self) -> Scalar:
        return self._size(self.stable_structure)

    @property
    def size_variance(self) -> Scalar:
        return self._size(self.stable_structure, 2) - self.mean_size**2

    @property
    def mean_newborn_size(self) -> Scalar:
        return self._size(self.newborn)

    def of_kernel(self, elasticities: bool, whole: bool) -> dict[str, Array]:
        """The growth rate's derivatives in P and F: by source, or `whole` by destination too."""
        blocks, w, v = self.blocks, self.stable_structure, self.reproductive_value
        if elasticities and not whole:
            parts = [x * w / self._rate for x in blocks.prospects(v)]
        elif not whole:
            parts = [x.sum(axis=2, keepdims=True) * w for x in blocks.destinations(v)]
        else:
            parts = [x[..., None] * w[:, :, None] for x in blocks.destinations(v)]
            if elasticities:
                parts[0] *= blocks.growth * blocks.survival[:, :, None] / self._rate
                parts[1] *= blocks.inheritance * blocks.recruitment[:, :, None] / self._rate
        return dict(zip(("survival", "recruitment"), parts, strict=True))

    def lost(self) -> dict[str, Array]:
        """For each normal kernel: the share that leaves the mesh, at the stable structure and at
        worst, and the relative gain in the growth rate were it kept at the edges."""
        blocks, found = self.blocks, {}
        values = blocks.destinations(self.reproductive_value)
        for name, rate, v in zip(
            ("growth", "inheritance"), (blocks.survival, blocks.recruitment), values, strict=True
        ):
            (below, above), flow = self.vitals.tails(name), rate * self.stable_structure
            share = (flow * (below + above)).sum() / jnp.maximum(flow.sum(), 1e-300)
            gain = (flow * (below * v[..., :1] + above * v[..., -1:])).sum() / self._rate
            found[name] = jnp.stack([share, jnp.where(rate > 0, below + above, 0).max(), gain])
        return found
