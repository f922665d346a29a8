"""`re`: a factor whose effects are taken as drawn from one normal law."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tweedie.terms.kind import Factor
from tweedie.terms.prior import Prior, Quadratic
from tweedie_core.arrays import Floats


class OneVariance(Prior):
    rank = 2
    is_tuned = is_exchangeable = True

    def quadratic(self, margins: Sequence[tuple[Any, Floats]], cells: int, size: int) -> Quadratic:
        return Quadratic(np.array([margins[0][0].penalty]), np.ones((1, size)))

    def table(self, rows: Any, knots: Floats, credibility: Floats, sd: float) -> Any:
        """Two models of one rate add these columns, whose ratio is then the credibility."""
        return rows.assign(credible=credibility * sd**2, prior=sd**2) if credibility.size else rows


class RandomEffect(Factor):
    """With several columns, the levels are their cells."""

    name, arguments, most_columns, prior = "re", ("penalty", "missing"), 4, OneVariance()
    holds = ("cut", "qcut", "missing")
