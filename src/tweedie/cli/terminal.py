"""What the command says on standard error: progress, warnings and errors."""

import re
import sys
import threading
import time
from typing import Self

_FLAGS = (
    "missing|invalid|unseen|duplicates|scale|ridge|counts|exposure|weights|offset|origin"
    "|groups|time|sigmas|p|segment|ignore|history|spelling|grain|valuation|covariance|dependent"
    "|folds|whole|bands|data|date|start|end|prefix|unmatched|on|tail|months|by"
    "|rows|zones|peril|current|down|up|columns"
)


def _switch(match: re.Match[str]) -> str:
    return f"--{'no-' * (match[2] == 'False')}{match[1]}"


def as_flags(message: str) -> str:
    """Return a message on one line, with Python's arguments spelt as the command's flags."""
    message = re.sub(r" \((\w+= in Python|in tw\.reserving\.each)\)", "", message)
    message = re.sub(r"\b(fill|padded|transposed|total)=(True|False)", _switch, message)
    message = re.sub(r"\btext=\[('[^']*')\]", r"--text \1", message)
    message = re.sub(
        r"\bavoid=\[([^][]*)\]", lambda x: f"--avoid {x[1].replace(', ', ' ')}", message
    )
    message = message.replace('ignore=""', '--ignore ""').replace("p=1", "--p 1")
    message = message.replace("Mack's method", "Mack's method (--method mack)")
    message = message.replace("per_exposure=True", "--per-exposure")
    message = message.replace("per_exposure=False", "--no-per-exposure")
    message = message.replace("use Triangle.from_transactions", "give --grain")
    message = re.sub(rf'\b({_FLAGS})="([\w-]+)"', r"--\1 \2", message)
    message = re.sub(rf"\b({_FLAGS})=(?=[ .,]|$)", r"--\1", message)
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", message)


class Progress:
    """Shows the current stage and its time on a terminal, once it has taken half a second."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._stage, self._since, self._shown = "", 0.0, False
        self._lock, self._done = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.stage("")
        for message in dict.fromkeys(self.warnings):
            print(f"tweedie: warning: {as_flags(message)}", file=sys.stderr)

    def _tick(self) -> None:
        while not self._done.wait(0.1):
            with self._lock:
                if self._stage and (elapsed := time.monotonic() - self._since) > 0.5:
                    print(
                        f"\r{self._stage}... {elapsed:.0f} s", end="", file=sys.stderr, flush=True
                    )
                    self._shown = True

    def stage(self, name: str) -> None:
        with self._lock:
            if self._shown:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._stage, self._since, self._shown = name, time.monotonic(), False

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def show(self, text: str, notes: tuple[str, ...] = ()) -> None:
        """Print a result. On a terminal, the warnings among its notes are not repeated."""
        self.stage("")
        print(text)
        if sys.stdout.isatty():
            self.warnings = [message for message in self.warnings if message not in notes]
