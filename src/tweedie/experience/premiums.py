"""A model against the current premiums: the double lift, the ordered Lorenz curve of Frees, Meyers
and Cummings (2011), and the dislocation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.inputs import reader_of
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_count, counted, warn
from tweedie.experience.groups import band_starts, sums_by
from tweedie.frames.columns import Column, as_numbers
from tweedie.frames.table import Table
from tweedie.report import experience
from tweedie.report.document import Summary
from tweedie.report.views import Premiums
from tweedie_core.arrays import Floats

_CHANGES = (-0.5, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, 0.5)
_LARGE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class PremiumComparison:
    """The model's premiums beside the current ones.

    Current premiums hold expenses and profit, so the two are compared in shape: unless a method
    is told otherwise, the model's are first scaled to the same total.

    Attributes
    ----------
    notes : tuple of str
        How the current premiums were read, and any rows that were left out.
    """

    notes: tuple[str, ...]
    _weight: Floats
    _actual: Floats
    _expected: Floats
    _current: Floats
    _column: Callable[[str], Column] = field(repr=False)
    _is_in_sample: bool = False
    _rows: Any = None  # their positions among those that were compared

    @property
    def rows(self) -> int:
        return self._weight.size

    @property
    def change(self) -> float:
        """The model's total over the current one, less 1."""
        return float(self._expected.sum() / self._current.sum() - 1)

    @cached_property
    def _ranks(self) -> Any:
        """Each row's rank by the model's premium over the current one. Rounding breaks no tie."""
        ratio = self._expected / self._current
        order = np.argsort(ratio)
        ranks = np.empty(ratio.size, np.intp)
        ranks[order] = np.append(0, np.diff(ratio[order]) > 1e-12 * ratio[order][1:]).cumsum()
        return ranks

    def double_lift(self, bins: int = 10) -> Any:
        """Return rates in groups of equal exposure, from where the model is lowest against the
        current premium. Each `_index` is a rate over its own mean, so the premium whose index
        follows `actual_index` is the better."""
        parts = {"exposure": self._weight, "actual": self._actual}
        parts |= {"expected": self._expected, "current": self._current}
        sums = {name: np.bincount(self._ranks, x) for name, x in parts.items()}
        starts = band_starts(sums["exposure"], check_count("bins", bins, 1, 100_000))
        index = pd.RangeIndex(1, starts.size + 1, name="group")
        table = pd.DataFrame({k: np.add.reduceat(x, starts) for k, x in sums.items()}, index)
        rates, shares = table.div(table["exposure"], axis=0), table / table.sum()
        return pd.concat(
            [
                table,
                rates.iloc[:, 1:].add_suffix("_rate"),
                shares.iloc[:, 1:].div(shares["exposure"], axis=0).add_suffix("_index"),
            ],
            axis=1,
        )

    def lorenz(self) -> Any:
        """Return the cumulative shares of current premium and of claims, in that same order."""
        if not self._actual.sum() > 0:
            raise DataError("These rows have no claims, so they have no Lorenz curve.")
        sums = [np.append(0, np.bincount(self._ranks, x)) for x in (self._current, self._actual)]
        running = np.cumsum(sums, axis=1)
        return pd.DataFrame((running / running[:, -1:]).T, columns=["current", "actual"])

    @cached_property
    def _gini(self) -> tuple[float, float]:
        """The error is that of the mean of each row's influence, with ties at their middle."""
        curve = self.lorenz().to_numpy().T
        premium, claims = ((curve[:, 1:] + curve[:, :-1]) / 2)[:, self._ranks]
        paid, lost = self._current / self._current.sum(), self._actual / self._actual.sum()
        area = paid @ claims
        influence = paid * (claims - area) + lost * (1 - premium - area)
        return float(1 - 2 * area), float(2 * np.linalg.norm(influence))

    @property
    def gini(self) -> float:
        """Twice the area between the ordered Lorenz curve and the diagonal. Above 0, the model
        finds risks that the current premiums misprice, if it was not fitted to these rows."""
        return self._gini[0]

    @property
    def gini_stderr(self) -> float:
        """Its standard error, with the rows taken as independent."""
        return self._gini[1]

    def dislocation(self, by: Any = None, bins: int = 20, *, balanced: bool = True) -> Any:
        """Return who pays more or less: by the size of the change, or by one or two columns.

        The columns are exposure, current, proposed, actual and change; the `share` of all
        exposure; and by columns, the shares of a level's exposure that go `up` or `down` by more
        than 10%. Without `balanced` the model's premiums are not scaled to the current total.
        """
        proposed = self._expected / (1 + self.change * balanced)
        change = np.round(proposed / self._current - 1, 12)
        parts = {"current": self._current, "proposed": proposed, "actual": self._actual}
        if by is None:
            inner = [f"{low:+.0%} to {high:+.0%}" for low, high in pairwise(_CHANGES)]
            labels = [f"below {_CHANGES[0]:+.0%}", *inner, f"above {_CHANGES[-1]:+.0%}"]
            # A change that is on a limit counts with the smaller changes.
            band = np.searchsorted(_CHANGES, change * (1 - 1e-14))
            parts = {"exposure": self._weight} | parts
            sums = {name: np.bincount(band, x, len(labels)) for name, x in parts.items()}
            table = pd.DataFrame(sums, pd.Index(labels, name="band"))
        else:
            moves = {"up": change > _LARGE, "down": change < -_LARGE}
            parts |= {name: self._weight * moved for name, moved in moves.items()}
            table = sums_by(by, self._column, bins, self._weight, parts)
            table[list(moves)] = table[list(moves)].div(table["exposure"], axis=0)
        table.insert(4, "change", table["proposed"] / table["current"] - 1)
        table.insert(5, "share", table["exposure"] / self._weight.sum())
        return table

    def summary(self) -> Summary:
        """Return the comparison at a glance."""
        return Summary(experience.describe(view_of(self)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def view_of(comparison: PremiumComparison) -> Premiums:
    has_claims = comparison._actual.sum() > 0
    return Premiums(
        rows=comparison.rows,
        change=comparison.change,
        gini=comparison._gini if has_claims else None,
        double_lift=comparison.double_lift(),
        dislocation=comparison.dislocation(),
        notes=comparison.notes,
        is_in_sample=comparison._is_in_sample,
    )


def current_premiums(comparison: PremiumComparison) -> tuple[Any, Floats]:
    """Return the positions of the rows that have a current premium, and what each has earned."""
    return comparison._rows, comparison._current


def follows_exposure(premium: Floats, weight: Floats) -> bool | None:
    """An earned premium is in proportion to the exposure, and a rate is not. None is unclear."""
    known = (premium > 0) & np.isfinite(premium) & (weight > 0)
    x, y = np.log(weight[known]), np.log(premium[known])
    if not x.size or np.ptp(x) < 1e-9:
        return True
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    error = np.linalg.norm(x * (y - slope * x)) / (x @ x)
    return None if abs(slope - 0.5) < 0.15 + 3 * error or x.size < 10 else bool(slope > 0.5)


def _model_premiums(current: Any, sample: Sample, frame: Any, unseen: str) -> tuple[Any, Any]:
    """Return its predictions, and whether they are totals if that is known. A model with no
    exposure may have it in an offset, as may the one that it is compared with."""
    options: dict[str, Any] = {} if unseen == "raise" else {"unseen": unseen}
    roles = reader_of(current).inputs.roles
    total = False if roles.keys() & {"exposure", "weights"} else None
    if roles.get("exposure") and sample.offset is not None and (sample.weight == 1).all():
        options["total"] = total = True
    return np.asarray(current.predict(frame, **options), float), total


def compare_premiums(
    sample: Sample,
    rates: Floats,
    column: Callable[[str], Column],
    frame: Callable[[], Any],
    current: Any,
    total: bool | None,
    unseen: str,
    is_in_sample: bool,
) -> PremiumComparison:
    kept, weight, notes = slice(None) if sample.kept is None else sample.kept, sample.weight, []
    known = None
    if hasattr(current, "predict"):
        premium, known = _model_premiums(current, sample, frame(), unseen)
        premium, name = premium[kept], "the current model's prediction"
    else:
        name = repr(current) if isinstance(current, str) else "the current premium"
        if isinstance(current, str):
            given = column(current)
        else:
            given = Table(frame()).beside(current, name)[kept]
        premium = as_numbers(given, name)
        if np.isinf(premium).any():
            raise DataError(f"Some of {name} is infinite.")
    if known is None:
        with np.errstate(all="ignore"):
            known = follows_exposure(premium / rates, weight) if total is None else total
        if known is None:
            raise DataError(
                f"Cannot tell whether {name} is each row's earned premium or its rate per unit of "
                "exposure. Give total=True for the first, or total=False."
            )
        meaning = "each row's earned premium" if known else "a rate per unit of exposure"
        notes.append(f"Took {name} as {meaning}.")
    premium = premium if known else premium * weight
    used = (premium > 0) & np.isfinite(premium) & np.isfinite(rates)
    if not used.any() or not rates[used].any():
        raise DataError("No row has both a positive current premium and a rate from the model.")
    if not used.all():
        notes.append(
            warn(
                f"Left out {counted(int((~used).sum()), 'row')} with no positive current premium, "
                f"and with them an amount of {sample.total[~used].sum():,.2f}."
            )
        )
    amounts = (x[used] for x in (weight, sample.total, weight * rates, premium))
    own, actual, expected, paid = amounts
    return PremiumComparison(
        tuple(notes),
        own,
        actual,
        expected,
        paid,
        lambda x: column(x)[used],
        is_in_sample,
        np.flatnonzero(used),
    )
