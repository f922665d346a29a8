"""`Tariff`: a base rate, lookup tables and multipliers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tweedie.design.inputs import Reader, reader_of, spread
from tweedie.design.notes import doubt_new_levels, warn_of_zeros
from tweedie.design.sample import Sample
from tweedie.errors import (
    DataError,
    check_choice,
    check_count,
    check_number,
    check_power,
    suggestion,
    warn,
)
from tweedie.experience.evaluation import Evaluation, check_deviance_exists, evaluate
from tweedie.frames.columns import as_numbers, factorise
from tweedie.frames.partitions import check_named, lazily
from tweedie.frames.table import in_memory, is_dask
from tweedie.io import envelope
from tweedie.io.writing import FilePath
from tweedie.report.document import Document, Summary, Table, number
from tweedie.tariff import files, sheets
from tweedie.tariff.contents import OFFSET, Contents
from tweedie.tariff.tables import RatingTable
from tweedie.terms.kind import OTHER
from tweedie_core.arrays import Floats

_ERRORS = ("largest", "mean", "total")


def _no_likelihood() -> NoReturn:
    raise DataError("A tariff gives rates and no distribution, so it has no likelihood.")


class _Tables(dict[str, Any]):
    """Copies of a tariff's tables. A change would move no rate, so it is refused."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(
            "A tariff's tables are for reading. To change its rates, export() it, edit the file "
            "and open that with read_tariff(); or use round(), rebase() or with_loading()."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """A policy's rate is `base_rate`, times its relativity in each of `tables`, times each of
    `multipliers`. It comes from `Fit.tariff` or `read_tariff`, and never changes."""

    _contents: Contents
    # Gives the figures of `error` for a tariff of the same keys, on the model's rows.
    _measure: Callable[[Contents], Floats] | None = None

    @property
    def base_rate(self) -> float:
        return self._contents.base_rate

    @property
    def tables(self) -> dict[str, Any]:
        """A DataFrame for each variable or set of them: the keys, then `relativity`, its interval
        and the exposure. A band runs from `x_from` to below `x_below`, or from above `x_above` to
        `x_to`. The level "(other)" is for any that is not listed. They are copies: to change a
        rate, edit the file that `export` writes."""
        return _Tables({name: table.frame() for name, table in self._contents.named().items()})

    @property
    def multipliers(self) -> dict[str, str]:
        """The formula of each factor that is no table: an offset, a trend, a loading."""
        return self._contents.formulas()

    @property
    def notes(self) -> tuple[str, ...]:
        return self._contents.notes

    @cached_property
    def error(self) -> Any:
        """How far the rates are from the model's, as fractions and before any loading.

        On the model's rows: the `largest` gap, its `mean` size, and that of the `total` premium.
        `bound` is the most for any policy within the ranges of those rows. They are NaN where
        unknown, as for a tariff from a file: compare that by `evaluate(data).against(model)`.
        """
        found = self._measure(self._contents) if self._measure else np.full(3, np.nan)
        return pd.Series(
            [*found, np.maximum(self._contents.bound(), np.nan_to_num(found[0]))],
            [*_ERRORS, "bound"],
            name="error",
        )

    # ---- Rating ----

    def _doubt(self, sample: Sample) -> None:
        """Warn of values that the tables rate, but that look like slips."""
        keys = {key.variable.name: key for table in self._contents.tables for key in table.keys}
        for name, key in keys.items():
            if key.limits is not None and (fitted := self._contents.ranges.get(key.name)):
                fitted.doubt(key, as_numbers(sample.values[name], key.name))
            elif OTHER in (key.levels or []):
                doubt_new_levels(factorise(sample.values[name]), key.position)

    def predict(
        self,
        data: Any,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the rate of each row, as `Fit.predict` does.

        With ``unseen="base"``, a number beyond a table's limits gets its nearest band.
        """
        check_choice("unseen", unseen, ("raise", "base"))
        if is_dask(data):
            check_named(given := {"exposure": exposure, "offset": offset})
            given |= {"total": total, "unseen": unseen}
            predict: Callable[[Any], Any] = partial(Tariff(self._contents).predict, **given)
            predict(data._meta)  # so that a wrong column is refused now
            return lazily(data, predict)
        weighted = total or self._contents.count_effect is not None
        sample = self._contents.reader.new_rows(data, weighted, exposure, offset)
        self._doubt(sample)
        warn_of_zeros(rates := self._contents.rates(sample, unseen))
        return spread(sample, rates * sample.weight if total else rates)

    def evaluate(
        self, data: Any, *, p: float | None = None, unseen: str = "raise", **options: Any
    ) -> Evaluation:
        """Return deviance, actual against expected, lift and Gini, as `Fit.evaluate` does."""
        check_choice("unseen", unseen, ("raise", "base"))
        data, p = in_memory(data), self._contents.p if p is None else check_power(p)
        if p is None or not ("response" in self._contents.roles or "y" in options):
            raise DataError("This tariff does not name its amounts and power. Give y= and p=.")
        sample = self._contents.reader.observed_rows(data, min(p, 1), **options)
        self._doubt(sample)
        check_deviance_exists(sample, rates := self._contents.rates(sample, unseen), p)
        return evaluate(sample, rates, p, _no_likelihood, data)

    # ---- Changing ----

    def _with(self, **changes: Any) -> "Tariff":
        return Tariff(replace(self._contents, **changes), self._measure)

    def rebase(self, base: dict[str, Any] | None = None, **values: Any) -> "Tariff":
        """Return the same rates, with relativities of 1 at other values, as in ``zone="b"``.

        The intervals are then left out, as they are against the old base. To keep them, give
        `base=` to `Fit.tariff`.
        """
        contents, values = self._contents, (base or {}) | values
        known = [key.variable.expression.text for table in contents.tables for key in table.keys]
        if unknown := [name for name in values if name not in known]:
            raise DataError(f"No table has {unknown[0]!r}. {suggestion(unknown[0], known)}")
        for k, table in enumerate(contents.tables):
            if any(key.variable.expression.text in values for key in table.keys):
                contents = contents.based_at(k, _row_for(table, values))
        return Tariff(contents, self._measure)

    def round(self, decimals: int = 3, base_decimals: int = 2) -> "Tariff":
        """Return the tariff with rounded relativities and base rate. `error` shows the cost."""
        decimals = check_count("decimals", decimals, 0, 15)
        base_rate = round(self.base_rate, check_count("base_decimals", base_decimals, -15, 15))
        tables = []
        for table in self._contents.tables:
            ends = {
                x: table.figures[x].round(decimals)
                for x in ("relativity", "lower", "upper")
                if x in table.figures
            }
            if ((ends["relativity"] == 0) & (table.relativity > 0)).any():
                raise DataError(
                    f"A relativity of {table.name} would round to 0. Keep more decimals."
                )
            tables.append(replace(table, figures=table.figures | ends))
        if not base_rate:
            raise DataError("The base rate would round to 0. Give more base_decimals.")
        return self._with(base_rate=base_rate, tables=tuple(tables))

    def with_loading(self, loading: float, name: str = "loading") -> "Tariff":
        """Return the tariff with 1 + `loading` as a further multiplier, as for large claims."""
        size = check_number("loading", loading, "a fraction above -1, such as 0.08", -1, np.inf)
        if name in {OFFSET, *self.multipliers}:
            raise DataError(f"The name {name!r} is taken. Give the loading another.")
        if size >= 1:
            warn(f"This multiplies every rate by {1 + size:g}. For {size:g}%, give {size / 100:g}.")
        return self._with(multipliers=self._contents.multipliers | {str(name): repr(1 + size)})

    # ---- Output ----

    def _distance(self) -> str:
        largest, mean, total, bound = self.error
        measured = (
            f"at most {largest:.2%} on its rows, {mean:.2%} on average, {total:+.3%} in total"
        )
        found = [measured] * bool(np.isfinite(largest))
        found += [f"at most {bound:.2%} for any policy in the fitted ranges"] * bool(
            np.isfinite(bound)
        )
        return "; ".join(found)

    def _described(self) -> Contents:
        facts, tables = dict(self._contents.facts), self._contents.tables
        if tables and all(table.base is not None for table in tables):
            pairs = (x for t in tables for x in zip(t.keys, t.cells[:, t.base_row], strict=True))
            facts["Base policy"] = "; ".join({k.name: k.label(code) for k, code in pairs}.values())
        facts |= {"From the model": text} if (text := self._distance()) else {}
        return replace(self._contents, facts=facts)

    def summary(self) -> Summary:
        """Return the base rate, the multipliers and each table's range."""
        contents = self._described()
        facts = {"Base rate": number(self.base_rate, 6)} | contents.facts
        facts |= {f"Times the {name}": text for name, text in self.multipliers.items()}
        rows = [
            (name, x.relativity.size, np.nanmin(x.relativity), np.nanmax(x.relativity))
            for name, x in contents.named().items()
        ]
        frame = pd.DataFrame(rows, columns=["Table", "Rows", "Lowest", "Highest"])
        table = Table.of("Tables", frame, 1, {"Rows": "{:,}".format})
        return Summary(Document("Tariff", facts, [table] * bool(rows), list(self.notes)))

    def export(self, path: FilePath) -> None:
        """Write a workbook with a cover and a sheet for each table, or one CSV file of the same.
        `read_tariff` opens either."""
        files.write(self._described(), path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        return {"version": envelope.VERSION, "model": sheets.as_cells(self._described())}

    def __setstate__(self, found: dict[str, Any]) -> None:
        contents = sheets.from_cells(envelope.check_pickle(found)["model"])
        vars(self).update(_contents=contents, _measure=None)


@reader_of.register
def _reader(tariff: Tariff) -> Reader:
    return tariff._contents.reader


def _row_for(table: RatingTable, values: dict[str, Any]) -> int:
    """Keys that are not among the values stay at the present base."""
    given = []
    for key, code in zip(table.keys, table.cells[:, table.base_row], strict=True):
        name = key.variable.expression.text
        given.append(key.code_of(values[name]) if name in values else code)
        if given[-1] < 0:
            raise DataError(f"The table of {key.name} has no row for {values[name]!r}.")
    row = int(table.rows_at(np.array(given)[:, None])[0])
    if not table.relativity[row] > 0:
        raise DataError(f"That base has no rate in the table of {table.name}. Choose another.")
    return row


def read_tariff(path: FilePath, *, encoding: str | None = None) -> Tariff:
    """Open a tariff that `Tariff.export` wrote, with any edits made in a spreadsheet.

    Raises
    ------
    DataError
        For a gap, an overlap, a repeated or missing row, or a cell that cannot be read. The
        message names the cell.
    """
    try:
        return Tariff(files.read(path, encoding))
    except DataError as error:
        raise DataError(f"Cannot read the tariff {path}. {error}") from None
