"""Messages between processes, through the key-value store of `jax.distributed`.

Only coefficients and gradients travel, so this needs no collective library, and every wait can end.
"""

import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import jax

from .._errors import ModelError, whole_number

_RUNS = itertools.count()
_PATIENCE = [60]


class ClusterError(RuntimeError):
    """Another process has stopped, or cannot be reached."""


def connect(
    address: str, n_processes: int, process_id: int, *, bind: str | None = None, patience: int = 60
) -> None:
    """Join the processes that share a run. Call it in each, before anything is computed.

    The connection is neither authenticated nor encrypted, so use it only on a network you trust.

    Args:
        address: The host and port of process 0, as in "node1:4321".
        process_id: From 0.
        bind: Where process 0 listens; by default at `address` alone.
        patience: The seconds of silence after which a process is taken to have died.
    """
    if whole_number("process_id", process_id, 0) >= whole_number("n_processes", n_processes):
        raise ModelError(
            f"process_id={process_id} is too large. Count from 0 to {n_processes - 1}."
        )
    _PATIENCE[0] = whole_number("patience", patience, 2)
    # JAX would otherwise open a second port, for collectives that cjax does not use.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address,
        n_processes,
        process_id,
        coordinator_bind_address=bind or address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=3 * patience,
        shutdown_timeout_seconds=patience,
    )


@dataclass
class Cluster:
    """One run's messages. With one process there is no `store`."""

    store: Any
    rank: int
    size: int
    prefix: str
    _sent: dict[str, int] = field(default_factory=dict)

    def _key(self, topic: str) -> str:
        self._sent[topic] = self._sent.get(topic, 0) + 1
        return f"{self.prefix}/{topic}/{self._sent[topic]}/"

    def send(self, to: int, message: bytes) -> None:
        key = self._key(f"{self.rank}-{to}")
        # The store limits the size of a value.
        pieces = [message[k : k + 2**20] for k in range(0, len(message) + 1, 2**20)]
        with self._reachable():
            for k, piece in enumerate(pieces):
                self.store.key_value_set_bytes(f"{key}{k}", bytes([k + 1 < len(pieces), 0]) + piece)

    def receive(self, source: int) -> bytes:
        key, pieces = self._key(f"{source}-{self.rank}"), list[bytes]()
        while not pieces or pieces[-1][0]:
            pieces.append(self._wait(f"{key}{len(pieces)}", source))
        with self._reachable():
            self.store.key_value_delete(key)
        return b"".join(piece[2:] for piece in pieces)

    def _wait(self, key: str, source: int) -> bytes:
        pulse, since = None, time.monotonic()
        while time.monotonic() < since + _PATIENCE[0]:
            if (found := self._get(key, 1000)) is not None:
                return found
            if (now := self._get(f"{self.prefix}/pulse/{source}", 100)) != pulse:
                pulse, since = now, time.monotonic()
        raise ClusterError(
            f"Process {source} of {self.size} has been silent for {_PATIENCE[0]} s, so it has "
            "died or is cut off. Start all the processes again; with checkpoint= the run resumes."
        )

    def _get(self, key: str, milliseconds: int) -> bytes | None:
        with self._reachable():
            try:
                return self.store.blocking_key_value_get_bytes(key, milliseconds)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
        return None

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            raise ClusterError(
                "Process 0 cannot be reached. Start all the processes again; with checkpoint= the "
                "run resumes."
            ) from error


@contextmanager
def joined() -> Iterator[Cluster]:
    """A pulse tells the others that this process lives, however long its work takes."""
    if not jax.distributed.is_initialized():
        yield Cluster(None, 0, 1, "")
        return
    from jax._src.distributed import global_state as state

    cluster = Cluster(state.client, state.process_id, state.num_processes, f"cjax/{next(_RUNS)}")
    done = threading.Event()

    def beat() -> None:
        key = f"{cluster.prefix}/pulse/{cluster.rank}"
        with suppress(jax.errors.JaxRuntimeError):
            for k in itertools.count():
                cluster.store.key_value_set_bytes(key, b"at %d" % k, allow_overwrite=True)
                if done.wait(_PATIENCE[0] / 10):
                    return

    (thread := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield cluster
    finally:
        done.set()
        thread.join()
