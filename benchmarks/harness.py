"""Runs each implementation in a process of its own, and reports ratios."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
OUT = HERE.parent / "build/benchmarks"
# The interpreters to measure, by their versions.
PYTHONS: dict[str, str] = {}
Result = dict[str, Any]
# What `fit` asks of XLA on large data. Plain JAX gets it too.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


def run(
    *command: object, one_core: bool = True, environment: dict[str, str] | None = None
) -> Result:
    """The JSON on a command's last line, with its start time and duration."""
    words = [Path(str(part)).name for part in command if "\n" not in str(part)]
    print("  running", *words, file=sys.stderr)
    pinned = ["taskset", "-c", min(os.sched_getaffinity(0))] if one_core else []
    started = time.time()
    line, variables = list(map(str, [*pinned, *command])), os.environ | (environment or {})
    # Without its bytecode, JAX takes several times as long to import.
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run(line, stdout=subprocess.PIPE, text=True, env=variables)
    output = done.stdout
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{output}")
    return json.loads(output.strip().splitlines()[-1]) | {
        "started": started,
        "elapsed": time.time() - started,
    }


def python(script: str, *arguments: object, python: str = sys.executable, **options: Any) -> Result:
    return run(python, HERE / script, *arguments, **options)


def require(command: str, debian: str) -> None:
    if not shutil.which(command):
        sys.exit(f"This needs {command}. On Debian: apt install {debian}")


def require_r(package: str, debian: str) -> None:
    check = ["Rscript", "-e", f"library({package}); library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        sys.exit(f"This needs R with {package}. On Debian: apt install {debian} r-cran-jsonlite")


def timed(call: Callable[[], Any], seconds: float = 4.0) -> tuple[Any, float, float]:
    """A call's result, the time of the first call, and the median time of later ones."""
    start = time.perf_counter()
    result, first, times = call(), time.perf_counter() - start, []
    while len(times) < (5 if first < 10 else 2) or sum(times) < seconds:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return result, first, statistics.median(times)


def report(**result: Any) -> None:
    """End a measured process. Its peak memory is its own, not inherited from its parent."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    memory = int(status["VmHWM"].split()[0]) / 2**20
    print(json.dumps(result | {"memory": memory}, default=lambda array: array.tolist()))


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size or unit == "us":
            return f"{seconds / size:,.{0 if seconds >= 100 * size else 1}f} {unit}"
    raise AssertionError


def table(title: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    say("\n".join([title, "", *(f"| {' | '.join(line)} |" for line in lines)]))


def say(text: str) -> None:
    print(f"\n{text}", flush=True)
    with open(OUT / "results.md", "a") as file:
        print(f"\n{text}", file=file)
