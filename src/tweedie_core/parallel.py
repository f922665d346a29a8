"""Where kernels run: on which instruction set, and on how many threads.

The kernels release the GIL, so a pool of Python threads is enough. Unlike OpenMP's, it can be
started afresh after ``fork``.
"""

import math
import operator
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from tweedie_core._pointwise import instruction_sets

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 256


def _chosen_level() -> int:
    available = instruction_sets()
    name = os.environ.get("TWEEDIE_INSTRUCTIONS") or available[-1]
    if name not in available:
        raise ValueError(f"TWEEDIE_INSTRUCTIONS is {name!r}, but this processor runs {available}")
    return available.index(name)


def _start_pool() -> None:
    global _pool  # noqa: PLW0603
    _pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="tweedie")


level = _chosen_level()
_pool: ThreadPoolExecutor
_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def instruction_set() -> str:
    """Return the name of the vector code in use: "portable", "avx2" or "avx512"."""
    return instruction_sets()[level]


def _numbers_in(*files: Path) -> list[int]:
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):  # there is no such file, or it says "max"
        return []


@cache
def cpu_quota(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> int:
    """Return the cores' worth of time that Linux's control groups allow, as in a container."""
    try:
        groups = [line.split(":", 2)[-1].strip("/") for line in own.read_text().splitlines()]
    except OSError:
        return _MOST_THREADS
    quota = _MOST_THREADS
    for folder in {above for group in groups for above in (Path(group), *Path(group).parents)}:
        older = (root / "cpu" / folder / f"cpu.cfs_{name}_us" for name in ("quota", "period"))
        found = _numbers_in(root / folder / "cpu.max") or _numbers_in(*older)
        if len(found) == 2 and min(found) > 0:
            quota = min(quota, math.ceil(found[0] / found[1]))
    return quota


def thread_count(threads: int | None) -> int:
    """Return `threads`, checked. For None it is the cores that the process may use, within
    OMP_NUM_THREADS and any quota."""
    if threads is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        return min(cores or 1, (limit.isdecimal() and int(limit)) or _MOST_THREADS, cpu_quota())
    if not hasattr(threads, "__index__") or threads < 1:
        raise ValueError(f"threads must be a whole number of at least 1, not {threads!r}")
    return min(operator.index(threads), _MOST_THREADS)


def split(size: int, threads: int, least: int) -> list[tuple[int, int]]:
    """Cut range(size) into at most one span per thread, each of at least `least` items."""
    parts = max(1, min(threads, size // least))
    return [(size * k // parts, size * (k + 1) // parts) for k in range(parts)]


def chunks(size: int, length: int) -> list[tuple[int, int]]:
    """Cut range(size) into spans of at most `length`, whatever the number of threads."""
    parts = max(1, -(-size // length))
    return split(size, parts + parts % 2 if parts > 1 else 1, 1)


def run(task: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Apply `task` to each item, and return the results in the items' order.

    The calling thread works too, so nested calls cannot deadlock, and Ctrl-C takes effect after
    the items in hand.
    """
    if threads == 1 or len(items) <= 1:
        return [task(item) for item in items]
    results: dict[int, Result] = {}
    pending = list(reversed(range(len(items))))

    def work() -> None:
        try:
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                results[index] = task(items[index])
        finally:
            pending.clear()

    helpers = []
    try:
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool.submit(work))  # noqa: PERF401
    except RuntimeError:  # the interpreter is shutting down, or has no thread to spare
        pass
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[index] for index in range(len(items))]


def total(
    task: Callable[[Item], NDArray[np.float64]], items: Sequence[Item], threads: int
) -> NDArray[np.float64]:
    """Add the tasks' arrays in order, holding only a few for each thread at a time."""
    held: list[NDArray[np.float64]] = []
    for first in range(0, len(items), 4 * threads):
        held += run(task, items[first : first + 4 * threads], threads)
        with np.errstate(all="ignore"):  # a trial step may overflow, which the solver sees
            while len(held) > 1:
                held[0] += held.pop(1)
    return held[0]
