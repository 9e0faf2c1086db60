"""What a CPU kernel asks of XLA. Each device is used only on the versions where it was measured.

Elsewhere, and under any transformation, the same kernel runs in its plain form.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, PyTree

_VERSION = jaxlib.__version__.rsplit(".", 1)[0]


def is_tunable() -> bool:
    return jax.default_backend() == "cpu" and _VERSION in ("0.10", "0.12")


def as_one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Compile a whole call to one native function, as later versions do for loops unasked.

    Otherwise a runtime dispatches each operation, which costs more than a cache-sized one does.
    The call may hold no scatter, sort or large product.
    """

    if _VERSION != "0.10":
        return function(*arguments)

    def using_all(*arguments: PyTree) -> PyTree:
        # XLA aborts on an argument that the call never reads, so this reads each.
        firsts = [x.ravel()[0].astype(float) for x in jax.tree.leaves(arguments) if x.size]
        first, *rest = jax.tree.leaves(found := function(*arguments))
        first = jnp.where(reduce(jnp.logical_or, map(jnp.isnan, firsts)), jnp.nan, first)
        return jax.tree.unflatten(jax.tree.structure(found), [first, *rest])

    # Nor may constants be folded into the call, which would leave their arguments unread.
    held = jax.lax.optimization_barrier(arguments)
    (first, *rest), tree = jax.tree.flatten(jax.jit(using_all)(*held))
    tagged = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, [tagged, *rest])


def tuned_or_plain(kernel: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`kernel(*arguments, tuned)`. Its derivatives come from the plain form."""
    if not is_tunable():
        return kernel(*arguments, tuned=False)
    tuned = jax.custom_batching.sequential_vmap(partial(as_one_kernel, partial(kernel, tuned=True)))
    either = jax.custom_jvp(tuned)
    either.defjvp(
        lambda primals, tangents: jax.jvp(partial(kernel, tuned=False), primals, tangents)
    )
    return either(*arguments)


def loop(
    tuned: bool, start: Any, stop: Any, most: int, body: Callable[..., Any], carry: Any
) -> Any:
    """`fori_loop`, within `range(most)`. The plain form has a reverse derivative."""
    if tuned:
        return jax.lax.fori_loop(start, stop, body, carry)

    def step(carry: Any, k: Array) -> tuple[Any, None]:
        return jax.lax.cond((start <= k) & (k < stop), body, lambda _, x: x, k, carry), None

    return jax.lax.scan(step, carry, jnp.arange(most, dtype=jnp.result_type(start, stop)))[0]


def lane_sums(tuned: bool, terms: Sequence[Float[Array, " lane"]]) -> Sequence[Float[Array, ""]]:
    """One reduction with many operands is one loop, so the terms share their common work."""
    return _fused_sums(list(terms)) if tuned and terms else [x.sum() for x in terms]


@jax.custom_jvp
def _fused_sums(terms: list[Array]) -> list[Array]:
    def summed(terms: Sequence[Array]) -> Any:
        zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
        return jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,))

    if _VERSION == "0.10":
        return list(summed(terms))
    # Later versions vectorise such a loop only across its results, and only if its body is short.
    groups = [[x.reshape(2, -1) for x in terms[k : k + 3]] for k in range(0, len(terms), 3)]
    halves = [x for group in groups for x in summed(group)]
    return [(jnp.add(*jnp.split(x, 2)) if len(x) > 32 else x).sum() for x in halves]


_fused_sums.defjvp(lambda primals, tangents: (_fused_sums(*primals), _fused_sums(*tangents)))


def at(array: Array, *index: Any) -> Array:
    """`array[index]`, without the checks for negative indices."""
    n, rest = len(index), array.shape[len(index) :]
    start = [jnp.asarray(k, jnp.int32) for k in (*index, *[0] * len(rest))]
    found = jax.lax.dynamic_slice(array, start, (1,) * n + rest, allow_negative_indices=False)
    return found.reshape(rest)


def put(array: Array, value: Array, *index: Any) -> Array:
    start = [jnp.asarray(k, jnp.int32) for k in (*index, *[0] * value.ndim)]
    update = value.reshape((1,) * len(index) + value.shape)
    return jax.lax.dynamic_update_slice(array, update, start, allow_negative_indices=False)
