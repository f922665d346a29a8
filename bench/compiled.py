"""The share of a fit's time that is not the interpreter's, from samples by Linux's `perf`."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

_PERIOD = 250_000  # nanoseconds


def _shares(work):
    """Return the share of the processor time, and that of the time that passed. The second is a
    lower bound, as it takes the interpreter's work on any thread to hold up all the others."""
    work()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "samples")
        record = ["perf", "record", "-q", "-e", "cpu-clock", "-c", str(_PERIOD), "-o", file]
        with subprocess.Popen([*record, "-p", str(os.getpid())]) as perf:
            time.sleep(1)
            start = time.perf_counter()
            while (elapsed := time.perf_counter() - start) < 1.5:
                work()
            perf.send_signal(signal.SIGINT)
        script = ["perf", "script", "-i", file, "-F", "ip,dso"]
        lines = subprocess.check_output(script, text=True).splitlines()
    libraries = [Path(line.rpartition("(")[2]).name for line in lines]
    interpreted = sum(name.startswith(("python", "libpython")) for name in libraries)
    return 1 - interpreted / len(lines), 1 - interpreted * _PERIOD / 1e9 / elapsed


def report(groups):
    print("\nThe share of time in compiled code: of the processors', and at least of the clock's")
    if not shutil.which("perf"):
        print("  not run: perf is not installed")
        return
    for group in groups:
        before = ""
        for case in group():
            title = f"{before}: {case.title.lower()}" if "The same" in case.title else case.title
            if "1M rows" in (before := title):
                print("  {:4.0%} {:4.0%}  {}".format(*_shares(case.ours), title), flush=True)
