"""A fitted pricing model on new rows: rates, intervals, distributions and draws."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.sample import Sample
from tweedie.distribution import Tweedie
from tweedie.errors import DataError, check_choice, check_count, check_threads, counted, warn
from tweedie.fitting.links import inverse_link
from tweedie.fitting.power import critical_value
from tweedie.formula.grammar import Variable
from tweedie.frames.partitions import check_named, lazily
from tweedie.frames.table import in_memory, is_dask
from tweedie.results import simulation
from tweedie.results.estimates import Estimates
from tweedie.results.inputs import row_index, spread
from tweedie_core.arrays import Floats

# Stands for a rate of 0 where a distribution needs a positive mean.
TINY = 1e-300


class Predictions(Estimates):
    """The layer of `Fit` that needs no outcomes. Each model defines `_dispersions`."""

    def _predictor(self, sample: Sample, unseen: str) -> tuple[Floats, Any]:
        """Return the rate's linear predictor, and a mask of rows whose rate is 0 or None."""
        eta, claimless = sample.offset, None
        for part in self._rating_parts:
            design = part.design(sample, unseen)
            eta = part.value(design, eta, sample.threads)
            if (marked := part.is_claimless(design, sample.threads)) is not None:
                claimless = marked if claimless is None else marked | claimless
        assert eta is not None
        return eta, claimless

    def _predictor_variance(self, sample: Sample, unseen: str) -> Floats:
        parts = self._rating_parts
        return sum(
            (p.variance(p.design(sample, unseen), sample.threads) for p in parts), np.zeros(())
        )

    def _dispersions(self, sample: Sample, unseen: str) -> Any:
        """Return phi for each row, or one for all."""
        raise NotImplementedError

    @property
    def _needs_exposure(self) -> bool:
        """Whether a row's rate depends on its exposure."""
        return False

    @cached_property
    def _variables(self) -> list[Variable]:
        layouts = [part.inputs.layout for part in self._parts.values()]
        return list(
            {n: v for layout in layouts for n, v in layout.formula.variables.items()}.values()
        )

    def _new_rows(
        self, data: Any, weighted: bool, unseen: str, exposure: Any, offset: Any
    ) -> Sample:
        check_choice("unseen", unseen, ("raise", "base"))
        if data is None:
            if exposure is not None or offset is not None:
                raise DataError("exposure= and offset= describe new rows, so pass data too.")
            return replace(self._own_rows(), kept=None)
        weighted |= self._needs_exposure
        return self._inputs.new_rows(data, self._variables, weighted, exposure, offset)

    def _rates(self, sample: Sample, unseen: str) -> Floats:
        eta, claimless = self._predictor(sample, unseen)
        rates = inverse_link(eta, self.link_power)
        if claimless is not None:
            rates[claimless] = 0
        if self.link_power != 0 and self.p != 0:
            rates[rates < 0] = np.nan
        if not np.isfinite(rates.max(initial=0)):
            count = int(np.count_nonzero(~np.isfinite(rates)))
            warn(f"The rate is out of range for {counted(count, 'row')}, far from the fitted data.")
        return rates

    def _expected_total(self, sample: Sample) -> float:
        return float(self._rates(sample, "raise") @ sample.weight)

    def predict(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the expected rate of each row, as a NumPy array or a lazy Dask Series.

        Parameters
        ----------
        data : data frame, optional
            Defaults to the rows that the fit used. A row with a missing value gets NaN, with a
            warning.
        total : bool
            Multiply by the exposure, or by the weights.
        unseen : {"raise", "base"}
            What a level that the fit has not seen gets: an error, or the base level's rate.
        exposure, offset : str, number or array, optional
            Default to the columns that the fit used.
        """
        if is_dask(data):
            given = {"exposure": exposure, "offset": offset}
            check_named(given)
            predict = partial(self._without_rows().predict, total=total, unseen=unseen, **given)
            predict(data=data._meta)  # so that a wrong column is refused now
            return lazily(data, predict)
        sample = self._new_rows(data, total, unseen, exposure, offset)
        rates = self._rates(sample, unseen)
        return spread(sample, rates * sample.weight if total else rates)

    def predict_interval(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return prediction, lower, upper and stderr_link: a confidence interval for each mean.

        For the spread of the claims themselves, see `distribution`. Arguments are as in `predict`.
        """
        data = in_memory(data)
        sample = self._new_rows(data, total, unseen, exposure, offset)
        rates, (eta, _) = self._rates(sample, unseen), self._predictor(sample, unseen)
        error = np.where(rates == 0, np.nan, np.sqrt(self._predictor_variance(sample, unseen)))
        half = critical_value(level) * error * (np.sign(self.link_power) or 1)
        lower, upper = (inverse_link(eta + sign * half, self.link_power) for sign in (-1, 1))
        known = ~np.isnan(error + rates)  # an end past the link's range is 0 or infinity
        lower[known & np.isnan(lower)], upper[known & np.isnan(upper)] = 0, np.inf
        size = sample.weight if total else 1
        columns = {"prediction": rates * size, "lower": lower * size, "upper": upper * size}
        columns["stderr_link"] = error
        return pd.DataFrame({k: spread(sample, x) for k, x in columns.items()}, row_index(data))

    def _law(self, sample: Sample, unseen: str, total: bool = False) -> Tweedie:
        mean, weight = self._rates(sample, unseen), sample.weight
        if not total and not weight.all():
            warn("A row with zero exposure has no rate, so its distribution is NaN.")
        volume = np.where(weight > 0, weight, 1 if total else np.nan)
        phi = self._dispersions(sample, unseen) * (volume ** (1 - self.p) if total else 1 / volume)
        mean = np.where(np.isinf(mean), np.nan, mean * weight if total else mean)
        mean = mean if self.p == 0 else np.maximum(mean, TINY)
        return Tweedie(mean, phi, self.p, threads=self._inputs.threads)

    def distribution(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Tweedie:
        """Return the law of each row's rate over its own exposure, or with `total` of its amount.

        The parameters are taken as known. Arguments are as in `predict`.
        """
        sample = self._new_rows(data, True, unseen, exposure, offset)
        law = self._law(sample, unseen, total)
        return Tweedie(spread(sample, law.mu), spread(sample, law.phi), self.p, threads=law.threads)

    def _simulate(self, sample: Sample, unseen: str, size: int, rng: np.random.Generator) -> Floats:
        threads = check_threads(self._inputs.threads)
        return simulation.totals(self._law(sample, unseen, True), size, rng, threads)

    def simulate(
        self,
        data: Any = None,
        size: int = 1000,
        rng: np.random.Generator | int | None = None,
        *,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Floats:
        """Return `size` draws of the portfolio's total amount, with the parameters as known."""
        sample = self._new_rows(data, True, unseen, exposure, offset)
        if sample.problems:
            raise DataError(f"The total is unknown: the data has {sample.problems[0]}.")
        size = check_count("size", size, 1, 10**8)
        return self._simulate(sample, unseen, size, np.random.default_rng(rng))
