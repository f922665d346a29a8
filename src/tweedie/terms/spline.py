"""What splines share: their bounds, and knots between them, placed as formulaic places them."""

import numpy as np

from tweedie.errors import DataError, check_number
from tweedie.frames.numbers import Numbers
from tweedie.terms.kind import Smooth
from tweedie_core.arrays import Floats

BOUNDS = ("lower_bound", "upper_bound")


class Spline(Smooth):
    """The knots include the two bounds."""

    def inner_knots(self, numbers: Numbers) -> Floats:
        """Return the knots that `df` asks for."""
        raise NotImplementedError

    def learn(self, numbers: Numbers) -> Floats:
        span = numbers.span
        low, high = (
            check_number(
                f"{key} in {self.label}", self.options.get(key, edge), "a number", -np.inf, np.inf
            )
            for key, edge in zip(BOUNDS, span, strict=True)
        )
        if not max(low, span[0]) < min(high, span[1]):
            raise DataError(f"{self.label} needs at least two distinct values within its bounds.")
        if "knots" in self.options:
            inner = self.rising("knots")
            if "df" in self.options or not ((inner > low) & (inner < high)).all():
                raise DataError(
                    f"{self.label} takes either df, or knots between {low:g} and {high:g}."
                )
        else:
            numbers = numbers if (low, high) == span else numbers.between(low, high)
            if not numbers.rows:
                raise DataError(f"{self.label} has no value within its bounds.")
            inner = self.inner_knots(numbers)
        return np.unique(np.concatenate([[low], inner, [high]]))
