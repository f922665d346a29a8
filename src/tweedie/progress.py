"""A line on standard error for a run of many steps, once it has proved long."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
PATIENCE = 2.0  # seconds
_inside = ContextVar("inside", default=False)


def _say(text: str) -> None:
    """On a terminal, first wipe any line that another display has left open."""
    print("\r\x1b[K" * sys.stderr.isatty() + text, file=sys.stderr, flush=True)


class _Watch:
    def __init__(self, what: str, shown: bool) -> None:
        self.what, self.start, self.count = what, time.monotonic(), 0
        self.pause = 0 if shown else PATIENCE
        self.due = self.start + self.pause


_watch = ContextVar[_Watch | None]("watch", default=None)


@contextmanager
def watching(what: str, shown: bool | None = None) -> Iterator[None]:
    """Report the calls of `tick` within: all of them, none, or by default one every few seconds."""
    is_quiet = shown is False or sys.stderr is None
    token = _watch.set(None if is_quiet else _Watch(what, bool(shown)))
    try:
        yield
    finally:
        _watch.reset(token)


def tick() -> None:
    """Count an iteration of a loop whose length is not known."""
    if (watch := _watch.get()) is None or _inside.get():
        return
    watch.count += 1
    if (now := time.monotonic()) >= watch.due:
        watch.due = now + watch.pause
        _say(f"{watch.what}: step {watch.count}, after {now - watch.start:.0f} s")


def narrator(what: str, shown: bool | None = None) -> Callable[[str], None]:
    """Return a function that reports a step: always, never, or by default once the run is long."""
    start, is_quiet = time.monotonic(), shown is False or sys.stderr is None or _inside.get()

    def say(text: str) -> None:
        if not is_quiet and ((elapsed := time.monotonic() - start) > PATIENCE or shown):
            _say(f"{what}, {elapsed:.1f} s: {text}")

    return say


def steps(items: Sequence[Item], what: str, shown: bool | None = None) -> Iterator[Item]:
    """Yield the items. Only the outermost run speaks, and by default only a long one."""
    start, speaks = (
        time.monotonic(),
        shown is not False and not _inside.get() and sys.stderr is not None,
    )
    before = _inside.get()
    _inside.set(True)
    try:
        for done, item in enumerate(items, 1):
            yield item
            elapsed = time.monotonic() - start
            if speaks and (shown or elapsed > PATIENCE):
                left = f", about {elapsed * (len(items) / done - 1):.0f} s to go" * (
                    done < len(items)
                )
                _say(f"{what} {done} of {len(items)} done in {elapsed:.0f} s{left}")
    finally:
        _inside.set(before)
