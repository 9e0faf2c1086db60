"""The exact summaries of a block of lives, as means over draws and over each animal's effects."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..hmm.expectations import conditional_moves, first_passage
from ..hmm.filtering import forward, log_of_scales, smooth_pairs
from ..hmm.viterbi import k_best
from ..models.arrays import Animals, Arrays
from ..models.chains import Chains, mean_over_draws
from ..models.design import Design


class Lives(NamedTuple):
    hidden: Float[Any, "history occasion hidden"]
    last_alive: Float[Any, "history occasion"]
    first_birth: Float[Any, "history occasion+1"]
    path: Int[Any, "history occasion"]
    path_probability: Float[Any, " history"]


class Decoder(eqx.Module):
    """Best paths are sought on the chain that has the mean pairwise marginals of the user's states.

    Unless that chain is `exact`, each path found is given its true probability afterwards.
    """

    chains: Chains
    draws: Float[Array, "draw parameter"]
    shown: tuple[int, ...] = eqx.field(static=True)
    n_live: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    @classmethod
    def of(cls, design: Design, draws: np.ndarray) -> "Decoder":
        shown = tuple(design.model._structure.shown.tolist())
        exact = len(draws) == 1 and design.rule is None and len(shown) == len(set(shown))
        return cls(Chains.of(design), draws, shown, len(design.model.states), exact)  # type: ignore[arg-type]

    def _mean(self, function: Any, animals: Animals) -> Any:
        return mean_over_draws(lambda x: self.chains.mean(function, animals, x), self.draws)

    def _merged(self, array: Array, axis: int) -> Array:
        """Adds the hidden states into the user's."""
        if len(self.shown) == len(set(self.shown)):
            return array
        into = jnp.eye(max(self.shown) + 1, dtype=array.dtype)[np.array(self.shown)]
        return jnp.moveaxis(jnp.tensordot(array, into, (axis, 0)), -1, axis)

    def averaged(self, animals: Animals, hits: Array) -> tuple[Array, Array, Array]:
        """Each hidden state, each pair of the user's states, and the first birth."""

        def one(arrays: Arrays) -> tuple[Array, Array, Array]:
            start, pairs = jax.vmap(smooth_pairs)(*arrays)
            hidden = jnp.concatenate([start[:, None], pairs.sum(axis=2)], axis=1)
            births = jax.vmap(first_passage)(start, pairs, hits)
            return hidden, self._merged(self._merged(pairs, 2), 3), births

        return self._mean(one, animals)

    def chain(self, animals: Animals, hits: Array) -> tuple[Array, Array]:
        hidden, pairs, _ = self.averaged(animals, hits)
        return self._merged(hidden[:, 0], 1), conditional_moves(pairs)

    def probabilities(
        self, animals: Animals, paths: Int[Array, "history path occasion"]
    ) -> Float[Array, "history path"]:
        def of_animal(arrays: Arrays, own: Array) -> Array:
            def log_chance(allowed: Array) -> Array:
                return log_of_scales(forward(*arrays[:2], arrays[2] * allowed).scales).sum()

            allowed = own[..., None] == np.array(self.shown)[None, None]
            return jnp.exp(jax.vmap(log_chance)(allowed) - log_chance(jnp.ones((), bool)))

        return self._mean(lambda arrays: jax.vmap(of_animal)(arrays, paths), animals)

    def __call__(self, animals: Animals, hits: Float[Array, "history occasion hidden"]) -> Lives:
        hidden, pairs, first_birth = self.averaged(animals, hits)
        states, n = self._merged(hidden, 2), self.n_live
        dies = jnp.pad(pairs[:, :, :n, n:].sum(axis=(2, 3)), ((0, 0), (0, 1)))
        at_end = jnp.arange(dies.shape[1])[None] == animals.end[:, None]
        last_alive = jnp.where(at_end, states[..., :n].sum(axis=-1), dies)
        chain = states[:, 0], conditional_moves(pairs), jnp.ones_like(states)
        path, score = jax.vmap(k_best, (0, 0, 0, None))(*chain, 1)
        chance = jnp.exp(score) if self.exact else self.probabilities(animals, path)
        hidden = jnp.where(animals.followed[..., None], hidden, 0)
        return Lives(hidden, last_alive, first_birth, path[:, 0], chance[:, 0])
