"""Time us and our peers on the same work in the same run, and check that the answers agree."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

STATUS = Path("/proc/self/status")


class Unavailable(Exception):
    """A peer or a data set is not installed."""


@dataclass
class Timed:
    """The answer of a peer that keeps its own clock, as R does to leave out its start-up."""

    answer: np.ndarray
    seconds: float


@dataclass
class Peer:
    """Only `run` is timed. `read` turns its result into figures, and `pick` does so for ours.

    `setting` returns a context, such as a limit on threads, that is entered off the clock.
    """

    name: str
    run: Callable
    target: float | None = None
    tolerance: float = 1e-3
    share: float = 1.0  # of our work that it is given, where all would take too long
    pick: Callable = field(default=lambda ours: ours)
    read: Callable = field(default=lambda theirs: theirs)
    setting: Callable = nullcontext


@dataclass
class Case:
    title: str
    ours: Callable
    peers: list[Peer]


def _megabytes(key):
    return int(re.search(rf"{key}:\s+(\d+)", STATUS.read_text())[1]) / 1024


def with_peak_memory(work):
    """Return the answer, the seconds, and the most megabytes that the work held (on Linux)."""
    gc.collect()
    before = None
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _megabytes("VmRSS")
    answer, seconds = once(work)
    return answer, seconds, np.nan if before is None else _megabytes("VmHWM") - before


def once(work):
    start = time.perf_counter()
    answer = work()
    seconds = time.perf_counter() - start
    return (answer.answer, answer.seconds) if isinstance(answer, Timed) else (answer, seconds)


def measure(work, budget=3.0):
    """Return the answer, the median time and the peak memory.

    The first call pays for imports and compilation, and counts only if it is too slow to repeat.
    """
    answer, seconds, peak = with_peak_memory(work)
    if seconds > 20:
        return answer, seconds, peak
    _, seconds, peak = with_peak_memory(work)
    times = [seconds]
    while (sum(times) < budget and len(times) < 200) or (len(times) < 3 and seconds < 6):
        times.append(once(work)[1])
    return answer, statistics.median(times), peak


def _ratio_in_turns(ours, peer, budget=3.0):
    """Return the median ratio of calls made in turn, so that both meet the same outside load."""
    ratios, end = [], time.perf_counter() + budget
    while len(ratios) < 5 or time.perf_counter() < end:
        with peer.setting():
            theirs = once(peer.run)[1]
        ratios.append(theirs / once(ours)[1])
    return statistics.median(ratios)


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def report(case, with_peers=True):
    """Print one case. Returns whether every peer that ran agreed with us."""
    ours, seconds, peak = measure(case.ours)
    print(f"\n{case.title}\n  {'tweedie':22}{duration(seconds):>10}{peak:8,.0f} MB", flush=True)
    agreed = True
    for peer in case.peers if with_peers else []:
        try:
            with peer.setting():
                theirs, their_seconds, their_peak = measure(peer.run)
        except (ImportError, Unavailable) as reason:
            print(f"  {peer.name:22}not run: {reason}")
            continue
        expected = np.asarray(peer.pick(ours), float)
        gap = np.max(np.abs(peer.read(theirs) - expected) / np.maximum(np.abs(expected), 1e-300))
        if max(seconds, their_seconds) < 4 and not peer.name.startswith("R "):
            ratio = _ratio_in_turns(case.ours, peer) / peer.share
        else:  # our time on either side of theirs, as the outside load drifts
            ratio = their_seconds / peer.share / ((seconds + measure(case.ours)[1]) / 2)
        verdict = (
            ""
            if peer.target is None
            else f"target {peer.target:.3g}x " + ("met" if ratio >= peer.target else "MISSED")
        )
        agreed &= bool(gap <= peer.tolerance)
        print(
            f"  {peer.name:22}{duration(their_seconds / peer.share):>10}{their_peak:8,.0f} "
            f"MB{ratio:10,.2f}x  "
            f"differs by {gap:.0e}{'' if gap <= peer.tolerance else ' (DISAGREES)'}  {verdict}",
            flush=True,
        )
    return agreed
