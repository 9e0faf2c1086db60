"""Blocks shared among a process's devices."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree

# A device must have this many steps to repay waking it.
LEAST_STEPS = 2**16


def device_count(steps: float) -> int:
    return int(np.clip(steps // LEAST_STEPS, 1, jax.local_device_count()))


def interleaved(n_blocks: int, n_devices: int) -> Int[np.ndarray, " block"]:
    """Where each block goes, so that the devices are dealt them in turn."""
    return np.arange(n_blocks).reshape(n_devices, -1).T.ravel()


def mesh_of(n_devices: int) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:n_devices]), ("block",))


def on_every(n_devices: int) -> NamedSharding:
    return NamedSharding(mesh_of(n_devices), PartitionSpec())


def split_among(n_devices: int) -> NamedSharding | None:
    return NamedSharding(mesh_of(n_devices), PartitionSpec("block")) if n_devices > 1 else None


def over_devices(
    function: Callable[..., PyTree],
    n_devices: int,
    shared: tuple[PyTree, ...],
    blocks: PyTree,
    summed: bool = True,
) -> PyTree:
    """`function(*shared, blocks)`, which is a sum over the blocks, or else has a row for each."""
    if n_devices == 1:
        return function(*shared, blocks)

    def each(shared: tuple[PyTree, ...], blocks: PyTree) -> PyTree:
        found = function(*shared, blocks)
        return jax.lax.psum(found, "block") if summed else found

    whole, split = PartitionSpec(), PartitionSpec("block")
    return jax.shard_map(
        each,
        mesh=mesh_of(n_devices),
        in_specs=(whole, split),
        out_specs=whole if summed else split,
        check_vma=False,
    )(shared, blocks)
