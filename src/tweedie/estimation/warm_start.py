"""What a refit takes over from the fit before it: sums over the same rows, and a start."""

from dataclasses import dataclass, replace

import numpy as np

from tweedie.design.layout import Layout
from tweedie.design.matching import by_name
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Survey
from tweedie.estimation.mean import MeanFit
from tweedie.solvers.covariance import Covariance
from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Earlier:
    """One part of a fit. The solution is in the layout's own columns."""

    layout: Layout
    survey: Survey
    coefficients: Floats
    covariance: Covariance

    @classmethod
    def of(cls, portfolio: Portfolio, coefficients: Floats, inverse: Covariance) -> "Earlier":
        solution = portfolio.restore(coefficients)
        factor = portfolio.restore(inverse.factor)
        layout, survey = portfolio.coding.layout, portfolio.first_survey
        return cls(layout, survey, solution, replace(inverse, factor=factor))

    @classmethod
    def after(cls, portfolio: Portfolio, fit: MeanFit) -> "Earlier | None":
        """Where the deviance is not convex, or has no minimum, a start would sway the result."""
        at, optimum = fit.point, fit.optimum
        if not optimum.converged or optimum.diverging or at.link_power or not 1 <= at.p <= 2:
            return None
        return cls.of(portfolio, at.coefficients, fit.inverse_information)

    def survey_for(self, layout: Layout) -> Survey | None:
        columns = by_name(layout, self.layout)[0]
        return self.survey.of_columns(columns, layout.dense) if columns.min() == 0 else None

    def start_for(self, portfolio: Portfolio) -> Floats | None:
        """Return the minimum of this fit's quadratic model, with the lost coefficients at 0."""
        if portfolio.sheared:
            return None
        layout, free = portfolio.coding.layout, portfolio.coding.free
        columns = by_name(layout, self.layout)[0]
        if (changed := columns < 0).any():  # merged levels keep the name of one of them
            places = {name: k for k, name in enumerate(self.layout.names)}
            columns[changed] = [places.get(name, -1) for name in layout.names[changed]]
        lost = self.coefficients != 0
        lost[columns[free & (columns >= 0)]] = False
        start = self.coefficients
        if 0 < lost.sum() <= 1000 and not changed.any():
            pull = np.zeros(start.size)
            pull[lost] = np.linalg.lstsq(self.covariance.among(lost), start[lost], rcond=None)[0]
            start = start - self.covariance @ pull
        return np.where(free & (columns >= 0), start[columns], 0)
