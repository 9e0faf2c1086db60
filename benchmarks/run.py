"""Check that cjax and its peers give the same answers, then compare their speed.

Usage: python benchmarks/run.py [WORKLOAD ...]

It needs Linux, and R with TMB and rjags. Run nothing else beside it.
"""

import os
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import gradient
import heterogeneity
import lives
import populations
import reading
import refits
import roe_deer

WORKLOADS = {
    "covariate": gradient,
    "small": gradient,
    "roe-deer": roe_deer,
    "lives": lives,
    "frailty": heterogeneity,
    "classes": heterogeneity,
    "refits": refits,
    "populations": populations,
    "reading": reading,
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(WORKLOADS)
    if not set(names) <= set(WORKLOADS):
        sys.exit(f"The workloads are: {', '.join(WORKLOADS)}")
    cores = len(os.sched_getaffinity(0))
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {cores} cores")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            WORKLOADS[name].compare(name, Path(folder))
