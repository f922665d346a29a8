"""The policies on which a tariff's edits are measured, and its premiums on a book of renewals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tweedie.design.inputs import spread
from tweedie.design.sample import Sample, role_source
from tweedie.errors import DataError, counted, refitting, suggestion
from tweedie.experience.groups import read_variable
from tweedie.experience.premiums import PremiumComparison, compare_premiums
from tweedie.frames.table import Table, in_memory
from tweedie.tariff.contents import Contents
from tweedie.tariff.plan import ESTIMATED, Edit, Plan
from tweedie.tariff.tables import RatingTable
from tweedie_core.arrays import Floats


def renewals(plan: Plan, data: Any, exposure: Any = None) -> Sample:
    """Read policies that need have no claims. Without their column of exposure, each counts 1."""
    volume = plan.roles.get("exposure", plan.roles.get("weights"))
    if exposure is None and volume and volume not in Table(data) and "(" not in volume:
        exposure = 1.0
    return plan.reader.new_rows(data, True, exposure, None)


def whole_current(plan: Plan, current: Any) -> Any:
    """Return the current premium of all perils together, or None if there is none."""
    if not isinstance(current, Mapping):
        return plan.cap.variable.expression.source if current is None and plan.cap else current
    for name in current.keys() ^ plan.perils.keys():
        hint = suggestion(str(name), plan.perils) if plan.is_sum else ""
        raise DataError(
            f"current= needs a column for each peril and no other, unlike {name!r}. {hint}"
        )
    return f"({' + '.join(role_source(str(x)) for x in current.values())})"


def against(
    plan: Plan, sample: Sample, data: Any, current: Any, total: bool | None, unseen: str
) -> PremiumComparison:
    """The cap's own column is known to hold rates."""
    current = whole_current(plan, current)
    if plan.cap and isinstance(current, str):
        own = plan.cap.variable.expression
        total = bool(total) if current in {plan.cap.current, own.text, own.source} else total
    if current is None:
        raise DataError("Give current=: a column of premiums, or a tariff.")
    table, kept = Table(data), slice(None) if sample.kept is None else sample.kept
    return compare_premiums(
        sample,
        plan.rates(sample, unseen),
        lambda text: read_variable(table, text, kept, sample.weight),
        lambda: data,
        current,
        total,
        unseen,
        False,
    )


@dataclass(frozen=True, eq=False)
class Book:
    """`exposure` is 0 for a row that is left out."""

    frame: Any
    exposure: Floats

    @classmethod
    def of(cls, frame: Any, sample: Sample) -> "Book":
        own = frame.copy(deep=False) if hasattr(frame, "iloc") else frame
        return cls(own, np.nan_to_num(spread(sample, sample.weight)))

    @classmethod
    def given(cls, plan: Plan, data: Any) -> "Book":
        return cls.of(data := in_memory(data), renewals(plan, data))

    def is_like(self, other: "Book") -> bool:
        return np.array_equal(self.exposure, other.exposure)

    def lacks(self, columns: set[str]) -> str | None:
        table = Table(self.frame)
        return min((name for name in columns if name not in table), default=None)

    def _rows(self, plan: Plan) -> Sample:
        return plan.reader.new_rows(self.frame, True, self.exposure, None)

    def edit(self, text: str, before: Plan, after: Plan) -> Edit | None:
        """Return the edit with its effect on the rows that both rate, if these rows can tell it."""
        try:
            with refitting():
                old, new = (
                    spread(rows := self._rows(x), x.rates(rows, "base")) for x in (before, after)
                )
        except DataError:  # they lack a column
            return None
        used = np.isfinite(old + new) & (self.exposure > 0)
        if not (total := old[used] @ self.exposure[used]):
            return None
        basis = f"on {counted(int(used.sum()), 'row')}"
        return Edit(text, float(new[used] @ self.exposure[used] / total - 1), basis)

    def with_exposure(self, table: RatingTable) -> RatingTable:
        plan = Plan({"": Contents(base_rate=1.0, tables=(table,))})
        try:
            with refitting():
                rows = table.rows_of((sample := self._rows(plan)).values, "base")
        except DataError:
            return table
        exposure = np.bincount(rows, sample.weight, table.relativity.size).astype(float)
        return table.with_figures({"exposure": exposure})


def estimated(text: str, before: Plan, after: Plan) -> Edit:
    """Without rows, take the tables as independent. That is exact where only the level moves, and
    tells nothing under a cap."""
    if before.cap or after.cap:
        return Edit(text)
    ratios, is_exact = [], True
    for name, old in before.perils.items():
        new = after.perils[name]
        ratios.append(new.base_rate * new.loading / (old.base_rate * old.loading))
        if old.variable_multipliers != new.variable_multipliers:
            return Edit(text)
        for tables, others, power in ((new.tables, old.tables, 1), (old.tables, new.tables, -1)):
            for table in (x for x in tables if x not in others):
                ratios[-1], is_exact = ratios[-1] * table.mean**power, False
    if np.ptp(ratios) < 1e-12 and is_exact:
        return Edit(text, ratios[0] - 1, "on any rows")
    own = before.perils.values()
    sizes = [x.base_rate * x.loading * np.prod([t.mean for t in x.tables]) for x in own]
    effect = float(np.dot(ratios, sizes) / sum(sizes) if before.is_sum else ratios[0]) - 1
    return Edit(text, effect, ESTIMATED) if np.isfinite(effect) else Edit(text)
