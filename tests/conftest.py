import os

import jax
import pytest

import cjax

os.environ["CJAX_CACHE"] = "off"
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def public_file():
    """The path of a public data file. Tests never download one."""

    def find(name):
        try:
            return cjax.datasets.fetch(name, download=False)
        except cjax.DataError:
            reason = f"needs {name} in the folder named by CJAX_DATA"
            (pytest.fail if os.environ.get("CJAX_REQUIRE_DATA") else pytest.skip)(reason)

    return find


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def quick_compiling(request):
    """Most tests run each function a few times, so optimising it costs more than it saves."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
