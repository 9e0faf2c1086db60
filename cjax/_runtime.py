"""Settings for the whole process. Each is made only when the user, or the command line, asks."""

import hashlib
import os
import platform
import stat
import sys
from pathlib import Path

from ._errors import ModelError, whole_number
from ._files import PathLike
from ._threads import core_count


def use_all_cores(n: int | None = None) -> int:
    """Give JAX one CPU device for each core, or `n`, so that large likelihoods use them all.

    Call it before anything is computed. It returns the number of devices.
    """
    n = core_count() if n is None else whole_number("n", n)
    if "jax" not in sys.modules:
        os.environ["JAX_NUM_CPU_DEVICES"] = str(n)
        return n
    try:
        sys.modules["jax"].config.update("jax_num_cpu_devices", n)
    except RuntimeError:
        if len(sys.modules["jax"].local_devices(backend="cpu")) != n:
            raise ModelError(
                "JAX has started, so its devices are fixed. Call cjax.use_all_cores() straight "
                "after importing cjax."
            ) from None
    return n


def use_cache(folder: PathLike | None = None) -> Path:
    """Keep compiled code between runs, by default in your own cache folder, and return its place.

    What is there gets run, so a folder that anyone else can change is refused.
    """
    from importlib.metadata import version

    if folder is None:
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(usual or Path.home() / ".cache", "cjax", "compiled")
    path = Path(folder).expanduser().resolve() / f"jaxlib-{version('jaxlib')}-{_processor()}"
    try:
        for each in reversed([path, *path.parents]):
            if not each.exists():
                each.mkdir(0o700, exist_ok=True)
            _require_private(each, each == path)
    except OSError as error:
        raise ModelError(
            f"Cannot keep a cache in {path}: {error.strerror}. Give another."
        ) from None
    settings = {
        "jax_compilation_cache_dir": str(path),
        "jax_persistent_cache_min_compile_time_secs": 0.02,
    }
    for name, value in settings.items():
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)
        else:
            os.environ[name.upper()] = str(value)
    return path


def _require_private(folder: Path, is_last: bool) -> None:
    if not hasattr(os, "geteuid"):
        return
    found = folder.stat()
    # In a sticky folder, such as /tmp, nobody can replace another's entry.
    is_open = found.st_mode & 0o022 and (is_last or not found.st_mode & stat.S_ISVTX)
    if is_open or found.st_uid not in (os.geteuid(), *[0] * (not is_last)):
        raise ModelError(
            f"Others can change {folder}, so compiled code cannot be kept under it. Give a folder "
            "that only you can write to."
        )


def _processor() -> str:
    """Code is compiled for one set of instructions, and a home folder may serve several."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    flags = next((x for x in lines if x.startswith(("flags", "Features"))), platform.node())
    return hashlib.sha256(f"{platform.machine()} {flags}".encode()).hexdigest()[:8]
