"""The figures of `Tariff.report`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.sample import Sample, role_source
from tweedie.errors import DataError, counted, refitting
from tweedie.experience.claims import JoinedClaims, account_document
from tweedie.experience.evaluation import Evaluation, evaluate
from tweedie.experience.premiums import PremiumComparison, current_premiums, view_of
from tweedie.formula.expressions import Expression, parse_python
from tweedie.frames.table import Table
from tweedie.io.writing import FilePath
from tweedie.report import filing_page
from tweedie.report.document import number
from tweedie.report.filing_page import Experience, Filing, Moves, Peril, Relativities
from tweedie.report.html import check_report_target
from tweedie.tariff import book, description
from tweedie.tariff.plan import ONLY, Plan
from tweedie.tariff.tables import CLAIMS, INDICATED, Key, RatingTable
from tweedie.tariff.thin import is_thin
from tweedie_core.arrays import Floats

_MOST_VARIABLES = 24


def _short(key: Key) -> list[str]:
    """Return the label of each level or band, without the key's name."""
    if key.limits is None:
        return list(map(str, key.levels or []))
    first, last = ("over", "up to") if key.holds_upper else ("from", "below")
    labels = [
        " ".join(
            [f"{first} {low:.6g}"] * (low > -np.inf) + [f"{last} {high:.6g}"] * (high < np.inf)
        )
        for low, high in zip(key.limits[:-1].tolist(), key.limits[1:].tolist(), strict=True)
    ]
    return [label or "any" for label in labels] + ["(missing)"] * key.has_missing


def _implied(
    rows: list[Any], start: list[Floats], premiums: Floats, weight: Floats
) -> list[Floats]:
    """Return the relativities whose product has the premiums' total in each row of each table, by
    Bailey's (1963) iteration. What the tables cannot tell apart stays as at the `start`."""
    found = [np.where(x > 0, x, 1) for x in start]
    fitted = weight * np.prod([x[own] for x, own in zip(found, rows, strict=True)], axis=0)
    totals = [np.bincount(own, premiums, x.size) for x, own in zip(found, rows, strict=True)]
    for _ in range(200):
        largest = 0.0
        for sizes, own, total in zip(found, rows, totals, strict=True):
            sums = np.bincount(own, fitted, sizes.size)
            steps = np.divide(total, sums, np.ones(sums.size), where=sums > 0)
            np.multiply(sizes, steps, sizes)
            fitted, largest = fitted * steps[own], max(largest, np.abs(steps - 1).max())
        if largest < 1e-5:
            break
    return [np.where(total > 0, x, np.nan) for x, total in zip(found, totals, strict=True)]


def _on_the_base(table: RatingTable, sizes: Floats, exposure: Floats) -> Floats:
    """Scale other relativities to the table's own: at its base, unless that row is small."""
    known = np.isfinite(sizes * table.relativity)
    weights = exposure * known
    if weights[table.base_row] > 0.005 * weights.sum():
        weights = weights * (np.arange(weights.size) == table.base_row)
    own, other = (weights[known] @ x[known] for x in (table.relativity, sizes))
    return np.asarray(sizes * (own / other if other else np.nan))


@dataclass(frozen=True, eq=False)
class Review:
    """`rival` is the plan of `current`, if that is a tariff."""

    plan: Plan
    data: Any
    current: Any
    rival: Plan | None
    total: bool | None
    unseen: str

    @cached_property
    def sample(self) -> Sample:
        self.plan.doubt(sample := book.renewals(self.plan, self.data))
        if not sample.weight.any():
            raise DataError("The data has no policy with exposure that the tariff can rate.")
        return sample

    @cached_property
    def whole(self) -> Any:
        """The current premium of all perils together, or None."""
        return book.whole_current(self.plan, self.current)

    @cached_property
    def comparison(self) -> PremiumComparison | None:
        if self.whole is None:
            return None
        return book.against(self.plan, self.sample, self.data, self.whole, self.total, self.unseen)

    def _current_of(self, peril: str) -> tuple[Any, Floats] | None:
        """Return the rows that have a current premium for one peril, and those premiums."""
        if peril == ONLY:
            return current_premiums(self.comparison) if self.comparison else None
        given, total = None, self.total
        if isinstance(self.current, Mapping):
            given = self.current[peril]
        elif self.rival and peril in self.rival.perils:
            given = self.current.perils[peril]
        if given is None:
            return None
        alone = Plan({ONLY: self.plan.perils[peril]})
        with refitting():
            return current_premiums(
                book.against(alone, self.sample, self.data, given, total, self.unseen)
            )

    def _filed(self, peril: str, name: str, rows: Any, size: int) -> Floats | None:
        """Return the current tariff's own relativities, if it has a table of this name."""
        if not self.rival or (old := self.rival.tables.get(self.plan.name_of(peril, name))) is None:
            return None
        reader = replace(
            self.plan.reader,
            variables=[*self.plan.reader.variables, *(x.variable for x in old.keys)],
        )
        both = reader.new_rows(self.data, False, None, 0.0)
        if both.weight.size != rows.size:
            return None
        sizes, weight = old.relativity[old.rows_of(both.values, self.unseen)], self.sample.weight
        with np.errstate(invalid="ignore"):
            return np.asarray(
                np.bincount(rows, weight * sizes, size) / np.bincount(rows, weight, size)
            )

    def peril(self, name: str) -> Peril:
        contents, sample, tables = self.plan.perils[name], self.sample, []
        rows = [table.rows_of(sample.values, self.unseen) for table in contents.tables]
        implied: list[Any] = [None] * len(rows)
        if (current := self._current_of(name)) and rows:
            used, premiums = current
            start = [table.relativity for table in contents.tables]
            implied = _implied([x[used] for x in rows], start, premiums, sample.weight[used])
        for (title, table), own, guessed in zip(
            contents.named().items(), rows, implied, strict=True
        ):
            exposure: Any = np.bincount(own, sample.weight, table.relativity.size)
            figures = {"exposure": exposure}
            figures |= {"claims": table.figures[CLAIMS]} if CLAIMS in table.figures else {}
            filed = self._filed(name, title, own, exposure.size)
            if (sizes := guessed if filed is None else filed) is not None:
                figures["current"] = _on_the_base(table, sizes, exposure)
            indicated = table.figures.get(INDICATED, table.relativity)
            if contents.is_modelled and not np.isnan(indicated).all():
                figures["indicated"] = indicated
            figures |= {x: table.figures[x] for x in ("lower", "upper") if x in table.figures}
            labels = [
                np.array(_short(k), object)[x] for k, x in zip(table.keys, table.cells, strict=True)
            ]
            index = pd.MultiIndex.from_arrays(labels, names=[key.name for key in table.keys])
            frame = pd.DataFrame(
                figures | {"selected": table.relativity, "thin": is_thin(table)}, index
            )
            limits = table.keys[0].limits if len(table.keys) == 1 else None
            tables.append(Relativities(title, frame, table.cells, limits, filed is None))
        premium = float(contents.rates(sample, self.unseen) @ sample.weight)
        return Peril(name, description.peril_facts(contents), premium, tables)

    def moves(self) -> Moves | None:
        if (found := self.comparison) is None:
            return None
        keys = (key for table in self.plan.tables.values() for key in table.keys)
        columns = (key.variable.expression for key in keys if not key.variable.expression.is_time)
        names = list(dict.fromkeys(name for x in columns for name in x.columns))[:_MOST_VARIABLES]
        rows, premiums = current_premiums(found)
        weight, before = self.sample.weight[rows], self.plan.uncapped(self.sample, self.unseen)
        after = self.plan.capped(self.sample, before)[rows]
        changes, before = after * weight / premiums - 1, before[rows]
        held = [float(weight[x].sum() / weight.sum()) for x in (after > before, after < before)]
        return Moves(
            rows=found.rows,
            current=float(premiums.sum()),
            change=found.change,
            extremes=(float(changes.min()), float(changes.max())),
            held=(held[0], held[1]) if self.plan.cap else None,
            by_size=found.dislocation(balanced=False),
            by_variable={name: found.dislocation(name, balanced=False) for name in names},
            notes=found.notes,
        )

    def experience(self, held_out: Any) -> Experience | None:
        """Held-out rows from before the cap's column was kept are rated without the cap."""
        plan, data = self.plan, self.data if held_out is None else held_out
        table, amounts = Table(data), plan.roles.get("response")

        def has(text: str) -> bool:
            return text in table or all(
                x in table for x in Expression.of(parse_python(role_source(text))).columns
            )

        if not (amounts and has(amounts)):
            if held_out is not None:
                raise DataError("held_out needs the tariff's column of amounts, which it lacks.")
            return None
        if plan.cap and not all(x in table for x in plan.cap.variable.expression.columns):
            plan = replace(plan, cap=None)
        sample = plan.reader.observed_rows(data, 0, self.unseen)
        found: Evaluation = evaluate(sample, plan.rates(sample, self.unseen), 0, float, data)
        is_fitted = any(
            x.facts.get("Data", "").startswith(
                f"{counted(found.rows, 'row')}, exposure {sample.weight.sum():,.1f},"
            )
            for x in plan.perils.values()
        )
        premiums = None
        if self.whole is not None and (
            has(self.whole)
            if isinstance(self.whole, str)
            else held_out is None or hasattr(self.whole, "predict")
        ):
            with refitting():
                premiums = view_of(
                    book.against(plan, sample, data, self.whole, self.total, self.unseen)
                )
        return Experience(
            rows=found.rows,
            actual=found.actual,
            expected=found.expected,
            lift=found.lift(),
            gini=found.gini if found.actual > 0 else None,
            premiums=premiums and replace(premiums, is_in_sample=is_fitted),
            is_fitted=is_fitted,
            is_held_out=held_out is not None,
            lacks_cap=plan.cap is not self.plan.cap,
        )

    def account(self) -> dict[str, str]:
        sample = self.sample
        facts = {"Policies given": f"{sample.rows_given:,}", "Rated": f"{sample.weight.size:,}"}
        facts |= {"Left out": "; ".join(map(str, sample.problems))} if sample.problems else {}
        return facts | {"Exposure": number(float(sample.weight.sum()), 6)}


def write(review: Review, path: FilePath, held_out: Any, claims: Any) -> None:
    check_report_target(path)
    if not isinstance(claims, JoinedClaims | None):
        raise DataError(f"claims= takes the result of join_claims, not {type(claims).__name__}.")
    plan, sample = review.plan, review.sample
    premium, moves = float(plan.rates(sample, review.unseen) @ sample.weight), review.moves()
    with refitting():  # each warning has been given
        perils = list(map(review.peril, plan.perils))
    filing = Filing(
        premium=premium,
        exposure=float(sample.weight.sum()),
        cap=str(plan.cap or ""),
        perils=perils,
        edits=description.edits_table(plan),
        moves=moves,
        experience=review.experience(held_out),
        account=review.account(),
        claims=account_document(claims) if claims else None,
        notes=list(plan.notes),
    )
    filing_page.write(filing, path)
