"""BLAS's threads spin for a while after each call, on the cores that the next pass needs."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controllers() -> dict[bool, Any]:
    """Return the libraries that came in NumPy's own wheel under True, and the others."""
    found = ThreadpoolController().select(user_api="blas")
    paths = [library["filepath"] for library in found.info()]
    own = [path for path in paths if {"numpy", "numpy.libs"} & set(Path(path).parts[-3:])]
    others = [path for path in paths if path not in own]
    return {True: found.select(filepath=own), False: found.select(filepath=others)}


class _Limit:
    """The limit is the process's, so the first fit sets it and the last one lifts it."""

    def __init__(self, is_numpys: bool) -> None:
        self.is_numpys, self.lock, self.users = is_numpys, threading.Lock(), 0
        self.limiter: Any = None

    def reset_after_fork(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.limiter = _controllers()[self.is_numpys].limit(limits=1)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


_limits = _Limit(True), _Limit(False)
if hasattr(os, "register_at_fork"):
    for _limit in _limits:
        os.register_at_fork(after_in_child=_limit.reset_after_fork)


@contextmanager
def serial_blas(but_lapack: bool = False) -> Iterator[None]:
    """With `but_lapack`, limit only a BLAS that NumPy has to itself. Its threads would spin while
    those of SciPy's factor a large matrix."""
    with ExitStack() as stack:
        for limit in _limits[: 1 if but_lapack else 2]:
            limit.enter()
            stack.callback(limit.leave)
        yield
