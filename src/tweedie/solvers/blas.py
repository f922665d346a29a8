"""BLAS's threads spin for a while after each call, on the cores that the next pass needs. And
OpenBLAS ends its threads at a `fork`, so a call that is using them at that moment never returns."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

from tweedie_core import dense


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """threadpoolctl finds libraries in a callback from C, where an interrupt would be lost."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *given: caught.append(given))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])


@cache
def _controllers() -> dict[bool, Any]:
    """Return the libraries that came in NumPy's own wheel under True, and the others."""
    with _ctrl_c_put_off():
        found = ThreadpoolController().select(user_api="blas")
    paths = [library["filepath"] for library in found.info()]
    own = [path for path in paths if {"numpy", "numpy.libs"} & set(Path(path).parts[-3:])]
    others = [path for path in paths if path not in own]
    return {True: found.select(filepath=own), False: found.select(filepath=others)}


@contextmanager
def _in_control() -> Iterator[None]:
    """Newer threadpoolctl ignores every thread but the first that set a limit, until it is told to
    forget that one. Our fits start and end in any thread."""
    forget = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    forget(force=True)
    yield
    forget(force=True)


class _Limit:
    """The limit is the process's, so the first fit sets it and the last one lifts it."""

    def __init__(self, is_numpys: bool) -> None:
        self.is_numpys, self.users = is_numpys, 0
        self.limiter: Any = None

    def enter(self) -> None:
        with _lock, _in_control():
            if not self.users:
                self.limiter = _controllers()[self.is_numpys].limit(limits=1)
            self.users += 1

    def leave(self) -> None:
        with _lock, _in_control():
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


def _reset_after_fork() -> None:
    for limit in _limits:
        limit.users = 0
    _lock.release()


_limits, _lock = (_Limit(True), _Limit(False)), threading.Lock()
if hasattr(os, "register_at_fork"):  # setting a limit may start threads, so a fork waits for it
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_reset_after_fork
    )


@contextmanager
def serial_blas(but_lapack: bool = False, threads: int = 1) -> Iterator[None]:
    """With `but_lapack`, limit only a BLAS that NumPy has to itself. Its threads would spin while
    those of SciPy's factor a large matrix. Our own `threads` share the largest products."""
    with ExitStack() as stack:
        stack.callback(dense.threads.reset, dense.threads.set(threads))
        for limit in _limits[: 1 if but_lapack else 2]:
            limit.enter()
            stack.callback(limit.leave)
        yield
