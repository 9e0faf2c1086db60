"""Compiled calls side by side. They release the interpreter, so threads use every core."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Out = TypeVar("Out")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]:
    """As `map`, in order, with few results waiting at a time."""
    workers = min(core_count(), 8)
    waiting: deque[Future[Out]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def first_alone(function: Callable[[Item], Out], items: Sequence[Item]) -> list[Out]:
    """As `in_threads`, but the first item goes alone, so that the function compiles once."""
    return [function(items[0]), *in_threads(function, items[1:])]
