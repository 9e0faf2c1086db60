"""Check that cjax and its peers give the same answers, then compare their speed.

It needs Linux, and says how to install any missing peer. Run nothing else beside it. It uses
whatever back end JAX finds, and writes its tables and plots to build/benchmarks.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import gradient
import harness
import heterogeneity
import lives
import populations
import reading
import refits
import roe_deer
import scaling

WORKLOADS = {
    **dict.fromkeys(("covariate", "small", "pooled", "many-states"), gradient),
    **dict.fromkeys(("frailty", "classes"), heterogeneity),
    **dict.fromkeys(("stan", "roe-deer"), roe_deer),
    **dict.fromkeys(("start-up", "million", "scaling"), scaling),
    "lives": lives,
    "refits": refits,
    "populations": populations,
    "reading": reading,
}
DESCRIBE = """
import json, platform, jax
versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
print(json.dumps({"name": f"{versions}, {jax.default_backend()}"}))
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of: {' '.join(WORKLOADS)}")
    parser.add_argument("--also", help="a second Python with cjax, for its version of JAX")
    given = parser.parse_args()
    if not set(given.workloads) <= set(WORKLOADS):
        parser.error(f"The workloads are: {', '.join(WORKLOADS)}")
    for python in filter(None, (given.also, sys.executable)):
        harness.PYTHONS[harness.run(python, "-c", DESCRIBE)["name"]] = python
    harness.OUT.mkdir(parents=True, exist_ok=True)
    harness.say(f"# {list(harness.PYTHONS)[-1]}, {len(os.sched_getaffinity(0))} cores")
    with tempfile.TemporaryDirectory() as folder:
        for name in given.workloads or WORKLOADS:
            WORKLOADS[name].compare(name, Path(folder))
