"""`Tariff`: a base rate, lookup tables and multipliers, or a sum of such."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tweedie.design.held import as_role
from tweedie.design.inputs import Reader, reader_of, row_index, spread
from tweedie.design.notes import warn_of_zeros
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_choice, check_power, first_few, refitting
from tweedie.experience.evaluation import Evaluation, check_deviance_exists, evaluate
from tweedie.frames.partitions import check_named, lazily
from tweedie.frames.table import in_memory, is_dask
from tweedie.io import envelope
from tweedie.io.writing import FilePath
from tweedie.report.document import Summary
from tweedie.tariff import (
    balancing,
    book,
    changes,
    description,
    files,
    filing,
    json_form,
    quoting,
    sheets,
    sql,
)
from tweedie.tariff.book import Book
from tweedie.tariff.contents import Contents
from tweedie.tariff.held import HeldPlan
from tweedie.tariff.plan import ONLY, Edit, Plan
from tweedie_core.arrays import Floats

_ERRORS = ("largest", "mean", "total", "bound")
_UNSEEN = ("raise", "base")


def _no_likelihood() -> NoReturn:
    raise DataError("A tariff gives rates and no distribution, so it has no likelihood.")


class _Tables(dict[str, Any]):
    """Copies of a tariff's tables. A change would move no rate, so it is refused."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(
            "A tariff's tables are for reading. To change its rates, use with_table() or clip(); "
            "or export() it, edit the file and open that with read_tariff()."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """A policy's rate is `base_rate`, times its relativity in each of `tables`, times each of
    `multipliers`. The rates of several `perils` add up, and any cap comes last.

    It comes from `Fit.tariff`, `from_tables`, `tweedie.perils` or `read_tariff`, and never changes.
    Each edit returns a new tariff, which lists it in `edits`. The edit's effect is measured on its
    `data=`, or else on the rows that were last given, at first the model's.
    """

    _plan: Plan
    # By peril, what gives the figures of `error` on the model's rows.
    _measures: dict[str, Callable[[Contents], Floats]] = field(default_factory=dict)
    _book: Book | None = None

    @classmethod
    def from_tables(
        cls,
        base_rate: float,
        tables: Mapping[str, Any],
        *,
        multipliers: Mapping[str, str | float] | None = None,
        exposure: str | None = None,
        amount: str | None = None,
    ) -> "Tariff":
        """Return a tariff of typed tables.

        Parameters
        ----------
        tables : mapping
            By name, a frame as in `tables`. For one column of levels, a mapping of them to their
            relativities will do, under that column's name.
        multipliers : mapping, optional
            By name, a number or a formula of the policy's columns.
        exposure, amount : str, optional
            The columns that `predict(total=True)`, `evaluate` and `balance` read.
        """
        return cls(changes.typed_plan(base_rate, tables, multipliers, exposure, amount))

    @property
    def base_rate(self) -> Any:
        """A number, or for several perils a Series of them."""
        rates = {name: x.base_rate for name, x in self._plan.perils.items()}
        return pd.Series(rates, name="base_rate") if self._plan.is_sum else rates[ONLY]

    @property
    def tables(self) -> dict[str, Any]:
        """A DataFrame for each variable or set of them: the keys, then `relativity`, its interval
        and the exposure. A band runs from `x_from` to below `x_below`, or from above `x_above` to
        `x_to`. The level "(other)" is for any that is not listed. A peril's tables have names such
        as "glass/age". They are copies: to change a rate, give one to `with_table`."""
        return _Tables({name: table.frame() for name, table in self._plan.tables.items()})

    @property
    def multipliers(self) -> dict[str, str]:
        """The formula of each factor that is no table: an offset, a trend, a loading."""
        return self._plan.multipliers

    @property
    def perils(self) -> dict[str, "Tariff"]:
        """The tariffs that this one is the sum of, before any cap. There may be none."""
        return {
            name: Tariff(Plan({ONLY: contents}), self._measure_as(name, ONLY), self._book)
            for name, contents in self._plan.perils.items()
            if name != ONLY
        }

    @property
    def edits(self) -> Any:
        """A DataFrame of each `edit`, its `effect` on the total premium as a fraction or NaN, and
        the `basis` of that figure."""
        return pd.DataFrame(self._plan.edits, columns=["edit", "effect", "basis"]).astype(
            {"effect": float}
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return self._plan.notes

    def _measure_as(self, peril: str, name: str) -> dict[str, Callable[[Contents], Floats]]:
        return {name: self._measures[peril]} if peril in self._measures else {}

    @cached_property
    def _errors(self) -> dict[str, list[float]]:
        found = {}
        for name, contents in self._plan.perils.items():
            gaps = self._measures[name](contents) if name in self._measures else np.full(3, np.nan)
            found[name] = [*gaps, np.maximum(contents.bound(), np.nan_to_num(gaps[0]))]
        return found

    @property
    def error(self) -> Any:
        """How far the rates are from the model's, as fractions and before any loading or cap.

        On the model's rows: the `largest` gap, its `mean` size, and that of the `total` premium.
        `bound` is the most for any policy within the ranges of those rows. They are NaN where
        unknown, as for a tariff from a file: compare that by `evaluate(data).against(model)`.
        Several perils have a column each.
        """
        errors = pd.DataFrame(self._errors, list(_ERRORS))
        return errors if self._plan.is_sum else errors[ONLY].rename("error")

    # ---- Rating ----

    def _rows(self, data: Any, total: bool, unseen: str, exposure: Any, offset: Any) -> Sample:
        check_choice("unseen", unseen, _UNSEEN)
        weighted = total or self._plan.needs_exposure
        sample = self._plan.reader.new_rows(data, weighted, exposure, offset, unseen)
        self._plan.doubt(sample)
        return sample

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
        if is_dask(data):
            check_named(given := {"exposure": exposure, "offset": offset})
            given |= {"total": total, "unseen": unseen}
            predict: Callable[[Any], Any] = partial(Tariff(self._plan).predict, **given)
            predict(data._meta)  # so that a wrong column is refused now
            return lazily(data, predict)
        sample = self._rows(data, total, unseen, exposure, offset)
        warn_of_zeros(rates := self._plan.rates(sample, unseen))
        return spread(sample, rates * sample.weight if total else rates)

    def by_peril(
        self, data: Any, *, total: bool = False, unseen: str = "raise", exposure: Any = None
    ) -> Any:
        """Return a DataFrame of each peril's part of `predict`. A cap moves all in proportion."""
        if not self._plan.is_sum:
            raise DataError("This tariff has no perils. Add tariffs up with tweedie.perils().")
        sample = self._rows(data := in_memory(data), total, unseen, exposure, None)
        parts = self._plan.by_peril(sample, unseen)
        whole = sum(parts.values(), np.zeros(()))
        size = self._plan.capped(sample, whole) * (sample.weight if total else 1)
        shares = {
            name: np.divide(x, whole, np.full(x.size, 1 / len(parts)), where=whole > 0)
            for name, x in parts.items()
        }
        return pd.DataFrame(
            {k: spread(sample, x * size) for k, x in shares.items()}, row_index(data)
        )

    @cached_property
    def _rater(self) -> Callable[[Any], float | None]:
        return quoting.rater(self._plan)

    def quote(self, policy: Mapping[str, Any], *, unseen: str = "raise") -> float:
        """Return one policy's rate, quickly. It is that of `predict`, with the same warnings, but a
        missing value that no table has a row for is an error."""
        if unseen not in _UNSEEN or (rate := self._rater(policy)) is None:
            rates = self._plan.rates(quoting.one_row(self._plan, policy, unseen), unseen)
            warn_of_zeros(rates)
            return float(rates[0])
        return rate

    def explain(self, policy: Mapping[str, Any], *, unseen: str = "raise") -> Any:
        """Return a DataFrame of the steps to one policy's rate: each `step`, the `row` of its
        table, its `factor`, and the `rate` so far. The first factor is the base rate, and the last
        rate is that of `quote`."""
        return quoting.explain(self._plan, quoting.one_row(self._plan, policy, unseen), unseen)

    def evaluate(
        self, data: Any, *, p: float | None = None, unseen: str = "raise", **options: Any
    ) -> Evaluation:
        """Return deviance, actual against expected, lift and Gini, as `Fit.evaluate` does."""
        check_choice("unseen", unseen, _UNSEEN)
        plan, data = self._plan, in_memory(data)
        p = plan.p if p is None else check_power(p)
        if p is None or not ("response" in plan.roles or "y" in options):
            raise DataError("This tariff does not name its amounts and power. Give y= and p=.")
        plan.doubt(sample := plan.reader.observed_rows(data, min(p, 1), unseen, **options))
        check_deviance_exists(sample, rates := plan.rates(sample, unseen), p)
        return evaluate(sample, rates, p, _no_likelihood, data)

    def dislocation(
        self,
        data: Any,
        current: Any = None,
        by: Any = None,
        *,
        bins: int = 20,
        total: bool | None = None,
        unseen: str = "raise",
        exposure: Any = None,
    ) -> Any:
        """Return who pays more or less at these very rates, on policies that need have no claims.

        `current` and `total` are as in `Evaluation.against`, and default to the cap's column. The
        table is that of `PremiumComparison.dislocation`. Without an exposure each policy counts 1.
        """
        check_choice("unseen", unseen, _UNSEEN)
        self._plan.doubt(sample := book.renewals(self._plan, data := in_memory(data), exposure))
        found = book.against(self._plan, sample, data, current, total, unseen)
        return found.dislocation(by, bins, balanced=False).drop(columns="actual")

    # ---- Changing ----

    def _edited(self, change: changes.Change, data: Any = None) -> "Tariff":
        plan, text = change
        own = self._book if data is None else Book.given(plan, data)
        edit = (own and own.edit(text, self._plan, plan)) or book.estimated(text, self._plan, plan)
        return Tariff(replace(plan, edits=(*plan.edits, edit)), self._measures, own)

    def with_table(self, name: str, table: Any, *, data: Any = None) -> "Tariff":
        """Return the tariff with a table replaced or added. It is given as in `from_tables`.

        Among several perils, "glass/age" is the table of one, and "age" that of each which has it.
        """
        own = self._book if data is None else Book.given(self._plan, data)
        return self._edited(changes.with_table(self._plan, name, table, own), data)

    def clip(
        self, name: str, low: float | None = None, high: float | None = None, *, data: Any = None
    ) -> "Tariff":
        """Return the tariff with a table's relativities held from `low` to `high`."""
        return self._edited(changes.clip(self._plan, name, low, high), data)

    def only(self, *names: str, data: Any = None) -> "Tariff":
        """Return the base rate with just these tables and multipliers, to hold as an `offset`."""
        return self._edited(changes.keep(self._plan, names, True), data)

    def without(self, *names: str, data: Any = None) -> "Tariff":
        """Return the tariff without these tables and multipliers."""
        return self._edited(changes.keep(self._plan, names, False), data)

    def fix(self, values: dict[str, Any] | None = None, /, **columns: Any) -> "Tariff":
        """Return the rates at one value of a control, as in ``year=2027``. Its factor goes into the
        base rate, and policies then need no such column."""
        return self._edited(changes.fix(self._plan, (values or {}) | columns))

    def rebase(self, base: dict[str, Any] | None = None, **values: Any) -> "Tariff":
        """Return the same rates, with relativities of 1 at other values, as in ``zone="b"``.

        The intervals are then left out, as they are against the old base. To keep them, give
        `base=` to `Fit.tariff`.
        """
        plan, text = changes.rebase(self._plan, (base or {}) | values)
        edits = (*plan.edits, Edit(text, 0.0, "on any rows"))
        return replace(self, _plan=replace(plan, edits=edits))

    def round(self, decimals: int = 3, base_decimals: int = 2) -> "Tariff":
        """Return the tariff with rounded relativities and base rate. `error` shows the cost."""
        return self._edited(changes.round_off(self._plan, decimals, base_decimals))

    def with_loading(self, loading: Any, name: str = "loading") -> "Tariff":
        """Return the tariff with 1 + `loading` as a further multiplier, as for large claims.
        Several perils may be given a mapping, with a loading for each."""
        return self._edited(changes.load(self._plan, loading, name))

    def capped(
        self, current: str, down: float | None = None, up: float | None = None, *, data: Any = None
    ) -> "Tariff":
        """Return the tariff in which no rate moves further than these fractions from `current`.

        That is a column of annual rates, or a formula such as ``"premium / exposure"``. A policy
        with none is new, and is not capped. The cap replaces any other, and stays the last step.
        """
        return self._edited(changes.cap(self._plan, current, down, up), data)

    def balance(
        self,
        data: Any,
        target: Any = None,
        *,
        change: float = 0.0,
        unseen: str = "raise",
        **options: Any,
    ) -> "Tariff":
        """Return the tariff with the base rate at which the total premium, after any cap, is met.

        Parameters
        ----------
        target : float, str or tariff, optional
            The total itself; or the current premiums, as in `dislocation`, on the rows that have
            one. By default it is the claims, each peril's own, and any loadings come on top.
        change : float
            Moves the target by this fraction.
        **options
            For the claims, those of `evaluate`. For a target, `exposure` and `total`.

        Raises
        ------
        DataError
            If no level meets the target within the cap. The message gives the nearest total.
        """
        check_choice("unseen", unseen, _UNSEEN)
        data = in_memory(data)
        plan, rows, text = balancing.balanced(self._plan, data, target, change, unseen, options)
        return replace(self, _book=Book.of(data, rows))._edited((plan, text))

    # ---- Output ----

    @property
    def _described(self) -> Plan:
        return description.with_facts(self._plan, self._errors)

    def summary(self) -> Summary:
        """Return the base rate, the multipliers, any cap, each table's range, and the edits."""
        return Summary(description.document(self._described))

    def export(self, path: FilePath) -> None:
        """Write a workbook with a cover and a sheet for each table, one CSV file of the same, or
        the JSON form. `read_tariff` opens each."""
        files.write(self._described, path)

    def sql(
        self,
        table: str | Sequence[str],
        dialect: str = "sqlite",
        *,
        column: str = "rate",
        unseen: str = "raise",
    ) -> str:
        """Return one query that selects a table's columns, and each row's rate as `column`.

        The rate is NULL for a policy that `predict` would refuse, or give NaN.

        Parameters
        ----------
        table : str or sequence of str
            Its name, or the parts of one, such as ``("motor", "policies")``.
        dialect : {"sqlite", "duckdb", "postgres", "spark"}
        """
        check_choice("unseen", unseen, _UNSEEN)
        return sql.query(self._plan, table, dialect, column, unseen == "base")

    def report(
        self,
        path: FilePath,
        data: Any,
        current: Any = None,
        *,
        held_out: Any = None,
        claims: Any = None,
        total: bool | None = None,
        unseen: str = "raise",
    ) -> None:
        """Write the filing: one HTML page on the tariff as it will be charged.

        Parameters
        ----------
        data : data frame
            The policies that it will rate. They need have no claims.
        current : str, tariff or mapping, optional
            Today's premiums, with `total`, as in `dislocation`. Several perils may be given a
            mapping of each to its column.
        held_out : data frame, optional
            Policies with claims that the model has not seen, for the lift. Defaults to `data`.
        claims : JoinedClaims, optional
            The result of `join_claims`, whose account is shown.
        """
        check_choice("unseen", unseen, _UNSEEN)
        rivals = current._plan if isinstance(current, Tariff) else None
        review = filing.Review(self._described, in_memory(data), current, rivals, total, unseen)
        filing.write(review, path, in_memory(held_out), claims)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        return {"version": envelope.VERSION, "tariff": json_form.as_form(self._plan)}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if "tariff" in envelope.check_pickle(found):
            plan = json_form.from_form(found["tariff"])
        else:
            plan = sheets.from_cells(found["model"])
        vars(self).update(_plan=plan, _measures={}, _book=None)


@reader_of.register
def _reader(tariff: Tariff) -> Reader:
    return tariff._plan.reader


@as_role.register
def _held(tariff: Tariff) -> HeldPlan:
    return HeldPlan.of(tariff._plan)


def measured_on(tariff: Tariff, data: Any) -> Tariff:
    """Return the same tariff, whose further edits are measured on these rows."""
    with refitting():
        return replace(tariff, _book=Book.given(tariff._plan, data))


def perils(tariffs: Mapping[str, Tariff]) -> Tariff:
    """Return the tariff whose rate is the sum of these, by the names of their perils.

    It rates, edits and exports as any tariff does, and `by_peril` gives the parts. Its amounts are
    the sum of theirs, and the power of its deviance is the mean of theirs.
    """
    if not isinstance(tariffs, Mapping):
        raise DataError('perils takes a mapping of names to tariffs, such as {"glass": tariff}.')
    found, edits, measures = {}, list[Edit](), dict[str, Any]()
    for name, tariff in tariffs.items():
        if not isinstance(name, str):
            raise DataError(f"A peril's name must be text, not {name!r}.")
        if not isinstance(tariff, Tariff):
            hint = " Give its tariff()." * hasattr(tariff, "tariff")
            raise DataError(f"The peril {name!r} is no tariff, but {type(tariff).__name__}.{hint}")
        if tariff._plan.is_sum:
            own = first_few(tariff._plan.perils)
            raise DataError(f"The peril {name!r} is a sum already, of {own}. Give its perils.")
        if tariff._plan.cap:
            raise DataError(f"The peril {name!r} is capped. Add the perils first, and cap the sum.")
        found[name] = tariff._plan.perils[ONLY]
        measures |= tariff._measure_as(ONLY, name)
        edits += [
            Edit(f"{name}: {x.text}", x.effect, x.basis and f"of {name} alone, {x.basis}")
            for x in tariff._plan.edits
        ]
    plan = Plan.adding(found, None, tuple(edits))
    first, *others = (tariff._book for tariff in tariffs.values())
    is_shared = first and all(x and x.is_like(first) for x in others)
    return Tariff(plan, measures, first if is_shared else None)


def read_tariff(path: FilePath, *, encoding: str | None = None) -> Tariff:
    """Open a tariff that `Tariff.export` wrote, with any edits made to the file since.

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
