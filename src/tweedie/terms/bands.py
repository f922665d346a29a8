"""`cut`: a number in bands."""

from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from tweedie.errors import DataError
from tweedie.frames.columns import Coded, Column, as_level, as_numbers, code_type
from tweedie.frames.numbers import Numbers
from tweedie.terms.kind import MISSING, Factor
from tweedie_core.arrays import Floats
from tweedie_core.scans import bands_of


class Bands(Factor):
    name, reads_numbers = "cut", True
    arguments: ClassVar[tuple[str, ...]] = (
        "breaks",
        "right",
        "labels",
        "base",
        "monotone",
        "missing",
    )
    closed_right: ClassVar[bool] = True

    def learn(self, numbers: Numbers) -> Floats:
        if isinstance(self.options.get("breaks"), list):
            breaks = self.rising("breaks")
            return breaks[np.isfinite(breaks)]
        return np.unique(np.linspace(*numbers.span, self.count("breaks", 2) + 1)[1:-1])

    def levels(self, knots: Floats, values: Column) -> Coded:
        """The outer bands are open, so no value is left without one."""
        is_single = not isinstance(values, Coded) and values.dtype == np.float32
        breaks, values = knots, as_numbers(values, self.label)
        right = bool(self.options.get("right", self.closed_right))
        edges = [f"{edge:.12g}" for edge in (-np.inf, *breaks, np.inf)]
        names: list[Any] = [f"({a}, {b}]" if right else f"[{a}, {b})" for a, b in pairwise(edges)]
        names[0], names[-1] = "(" + names[0][1:], names[-1][:-1] + ")"
        if (labels := self.options.get("labels")) is not None:
            # Labels may name all bands, or those between the breaks as they were written.
            written = self.options["breaks"]
            first = int(isinstance(written, list) and len(written) > 0 and written[0] > -np.inf)
            between = len(written) - 1 if isinstance(written, list) else written
            if not isinstance(labels, list) or len(labels) not in {len(names), between}:
                raise DataError(f"{self.label} needs {len(names)} labels, one for each band.")
            start = 0 if len(labels) == len(names) else first
            names[start : start + len(labels)] = map(as_level, labels)
            if len(set(names)) < len(names):
                raise DataError(f"The labels in {self.label} must differ.")
        if is_single:  # its 0.2 is not above the break 0.2
            with np.errstate(over="ignore"):
                breaks = breaks.astype(np.float32).astype(np.float64)
        codes = bands_of(breaks, values, right)
        codes = np.where(np.isnan(values), len(names) if self.keeps_missing else -1, codes)
        names += [MISSING] * self.keeps_missing
        return Coded(codes.astype(code_type(len(names))), names, True)
