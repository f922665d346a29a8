"""BLAS's threads spin for a while after each call, on the cores that the next pass needs."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is the process's, so the first fit sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None
        self.limiter: Any = None

    def reset_after_fork(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.controller = self.controller or ThreadpoolController().select(user_api="blas")
                self.limiter = self.controller.limit(limits=1)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.reset_after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    _limit.enter()
    try:
        yield
    finally:
        _limit.leave()
