"""A book of lines: their reserves side by side, and joined into one distribution."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie import limits
from tweedie.errors import DataError, check_count, first_few, warn
from tweedie.frames.spellings import period_name
from tweedie.io import envelope
from tweedie.io.writing import FilePath, check_table_target, write_table, write_workbook
from tweedie.report import html, reserve_book, reserve_page, views
from tweedie.report.document import Summary
from tweedie.reserving import dependence, result
from tweedie.reserving.movement import movement
from tweedie.reserving.result import Reserve, forecast_of
from tweedie.reserving.risk import check_levels, risk_table
from tweedie_core.arrays import Floats

_ADDING = ("latest", "reserve", "ultimate", "case", "ibnr", "undiscounted")


class _Outputs:
    """What a book writes, whether or not its lines are combined."""

    kind = "reserves"

    def _view(self) -> views.Book:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _lines(self) -> Mapping[Any, Reserve]:
        raise NotImplementedError

    def summary(self) -> Summary:
        """Return the lines' totals, and if they are combined the distribution of their sum."""
        return Summary(reserve_book.describe(self._view()))

    def export(self, path: FilePath) -> None:
        """Write a workbook with every line's tables; or as CSV or Parquet, the lines' totals."""
        view = self._view()
        if check_table_target(path) != ".xlsx":
            write_table(view.table.reset_index(allow_duplicates=True), path)
            return
        cells = {key: result.cell_tables(line) for key, line in self._lines().items()}
        write_workbook(reserve_book.sheets(view, cells), path, cover="Summary")

    def report(self, path: FilePath) -> None:
        """Write one HTML report: a page for a board, and then each line. It needs matplotlib."""
        html.check_report_target(path)
        developments = {
            key: result.development_view(line)
            for key, line in self._lines().items()
            if forecast_of(line).data is not None
        }
        reserve_page.write_book(self._view(), developments, path)

    def save(self, path: FilePath) -> None:
        """Write everything but the triangles' cells as JSON, for `tw.load`."""
        envelope.save(path, self.kind, self._state())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class Reserves(_Outputs, Mapping[Any, Reserve]):
    """A mapping from each segment that has a reserve to that result.

    Attributes
    ----------
    failures : dict
        The reason for each segment that has none.
    """

    failures: dict[Any, str]
    _results: dict[Any, Reserve]
    _index: Any

    # Named here, so that each class lists them among its own.
    summary, export = _Outputs.summary, _Outputs.export
    report, save = _Outputs.report, _Outputs.save

    @classmethod
    def of(cls, results: Mapping[Any, Reserve]) -> "Reserves":
        """Return the book of lines that were reserved one by one, given by name."""
        is_mapping = isinstance(results, Mapping) and len(results)
        if not is_mapping or not all(isinstance(line, Reserve) for line in results.values()):
            raise DataError('Give reserves by name, as in {"motor": a, "liability": b}.')
        if isinstance(results, Reserves):
            return results
        index = pd.Index(list(results), dtype=object, name="line", tupleize_cols=False)
        return cls({}, with_valuations_noted(dict(results)), index)

    def __getitem__(self, segment: Any) -> Reserve:
        return self._results[segment]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def table(self) -> Any:
        """A row for every segment: its totals, its number of `notes`, and any `failure`."""
        rows = [
            {**self[key].total, "notes": len(self[key].notes), "failure": ""}
            if key in self
            else {"notes": 0, "failure": self.failures[key]}
            for key in self._index
        ]
        first = dict.fromkeys(name for key in self for name in self[key].total.index)
        return pd.DataFrame(rows, self._index, [*first, "notes", "failure"])

    def discount(self, rate: Any, **options: Any) -> "Reserves":
        """Return every result discounted, as by `Reserve.discount`."""
        return replace(self, _results={k: x.discount(rate, **options) for k, x in self.items()})

    def change(self, since: "Reserves | Combined") -> Any:
        """Return the totals of `Reserve.change` for each line, and for the book."""
        earlier = since.lines if isinstance(since, Combined) else since
        if not isinstance(earlier, Reserves):
            raise DataError("since= must be an earlier book of lines.")
        if odd := [*self.failures, *earlier.failures, *(set(self) ^ set(earlier))]:
            raise DataError(f"Both books need a reserve for {first_few(dict.fromkeys(odd))}.")
        rows = [movement(forecast_of(self[k]), forecast_of(earlier[k]), k).iloc[-1] for k in self]
        index = pd.Index([*self, "total"], name=self._index.name, tupleize_cols=False)
        return pd.DataFrame([*rows, pd.DataFrame(rows).sum()]).set_axis(index)

    def combined(
        self,
        correlation: Any,
        *,
        size: int | None = None,
        rng: np.random.Generator | int | None = 0,
    ) -> "Combined":
        """Return the distribution of the lines' sum. Each line keeps its own distribution.

        Parameters
        ----------
        correlation : float, matrix, DataFrame or mapping
            The rank (Spearman's) correlation: one for all pairs, a matrix in the order of the
            lines, a frame by their names, or a mapping from pairs, in which the others are 0.
        size : int, optional
            The number of draws. By default the most that a line has, or 10,000.
        rng : Generator or seed
        """
        if self.failures:
            raise DataError(
                f"There is no reserve for {first_few(self.failures)}, so there is no total. Mend "
                "that, or combine the others as Reserves.of(dict(book))."
            )
        lines = {key: forecast_of(line) for key, line in self.items()}
        if len({line.discount is None for line in lines.values()}) > 1:
            raise DataError("Some lines are discounted and some are not. Discount the whole book.")
        matrix, notes = dependence.correlation_matrix(correlation, list(lines)), []
        counts = [len(line.draws) for line in lines.values() if line.draws is not None]
        size = max(counts, default=10_000) if size is None else size
        size = check_count("size", size, 10, min(limits.BOOTSTRAP_SIZE, 10**8 // len(lines)))
        if plain := [key for key, line in lines.items() if line.draws is None]:
            notes.append(
                f"There are no draws for {first_few(plain)}. Each is given a log-normal law with "
                "its mean and error, which passes into a normal one where the reserve is small "
                "beside its error."
            )
        incurred = [key for key, line in lines.items() if line.basis == "incurred"]
        if 0 < len(incurred) < len(lines):
            notes.append(warn(f"The total leaves out the case reserves of {first_few(incurred)}."))
        ordered = np.column_stack([dependence.ordered_totals(x, size) for x in lines.values()])
        draws = dependence.joined(ordered, matrix, np.random.default_rng(rng))
        return Combined(self, tuple(notes), matrix, draws)

    def _lines(self) -> Mapping[Any, Reserve]:
        return self

    def _view(self) -> views.Book:
        lines = {key: result.view_of(line) for key, line in self.items()}
        return views.Book(table=self.table, lines=lines)

    def _state(self) -> dict[str, Any]:
        lines = [
            forecast_of(self[key]).state() if key in self else self.failures[key]
            for key in self._index
        ]
        names, keys = list(self._index.names), envelope.pack(list(self._index))
        return {"names": names, "keys": keys, "lines": lines}


@dataclass(frozen=True, eq=False, repr=False)
class Combined(_Outputs):
    """The lines of a book, joined by `Reserves.combined`.

    Attributes
    ----------
    lines : Reserves
    notes : tuple of str
    """

    lines: Reserves
    notes: tuple[str, ...]
    _matrix: Floats
    _draws: Floats

    summary, export = _Outputs.summary, _Outputs.export
    report, save = _Outputs.report, _Outputs.save

    @property
    def total(self) -> Any:
        """The sums of the lines' amounts, and the `rmsep` of the simulated total, as a Series."""
        table = self.lines.table
        sums = table[[x for x in _ADDING if x in table and table[x].notna().all()]].sum()
        return pd.Series({**sums, "rmsep": self._draws.sum(axis=1).std(ddof=1)}, name="total")

    @property
    def draws(self) -> Any:
        """The simulated outcomes, as a DataFrame of replicates by lines."""
        return pd.DataFrame(self._draws, columns=self.lines._index, copy=True)

    @property
    def correlation(self) -> Any:
        """The rank correlations that were asked for, as a DataFrame."""
        index = self.lines._index
        return pd.DataFrame(self._matrix, index, index, copy=True)

    def risk(self, q: Any = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)) -> Any:
        """Return the total's quantiles and tail values at risk, with their Monte Carlo errors."""
        return risk_table(self._draws.sum(axis=1), check_levels(np.ravel(q)))

    def quantile(self, q: Any) -> Any:
        """Return quantiles of the total."""
        return np.quantile(self._draws.sum(axis=1), check_levels(q))

    def tvar(self, q: Any) -> Any:
        """Return the total's tail value at risk: the mean of its worst 1 - q of outcomes."""
        return self.risk(q)["tvar"].to_numpy().reshape(np.shape(q))[()]

    def allocation(self, q: float) -> Any:
        """Return each line's mean in the worst 1 - q of the totals. They add up to `tvar(q)`."""
        shares = dependence.contributions(self._draws, self._level(q))
        return pd.Series(shares, self.lines._index, name="allocation")

    def diversification(self, q: float) -> float:
        """Return by how much the lines' own tail values at risk add up to more than the total's."""
        return float(self._alone(q).sum() - self.tvar(q))

    @staticmethod
    def _level(q: float) -> float:
        if np.ndim(q):
            raise DataError("q must be one level, such as 0.995.")
        return float(check_levels(q))

    def _alone(self, q: float) -> Floats:
        level = self._level(q)
        return np.concatenate([dependence.contributions(x[:, None], level) for x in self._draws.T])

    def _lines(self) -> Mapping[Any, Reserve]:
        return self.lines

    def _view(self) -> views.Book:
        shares = self.allocation(reserve_book.LEVEL).to_frame()
        shares.insert(0, "alone", self._alone(reserve_book.LEVEL))
        joint = views.Joint(
            total=self.total,
            draws=self._draws,
            risk=self.risk(),
            shares=shares,
            correlation=self.correlation,
            notes=self.notes,
        )
        return replace(self.lines._view(), joint=joint)

    def _state(self) -> dict[str, Any]:
        return self.lines._state() | {
            "joint": envelope.pack([self.notes, self._matrix, self._draws])
        }


def with_valuations_noted(results: dict[Any, Reserve]) -> dict[Any, Reserve]:
    """Warn of the lines whose last diagonal is earlier than another's."""
    ends = {key: end for key, x in results.items() if (end := forecast_of(x).valuation)}
    if not (early := [key for key, end in ends.items() if end < max(ends.values())]):
        return results
    last = period_name(max(ends.values()), 1)
    warn(f"The data run to {last}, but stop earlier for {first_few(early)}. The notes say when.")
    for key in early:
        own = forecast_of(results[key])
        note = f"This is valued at {period_name(ends[key], 1)}, and other segments at {last}."
        notes = tuple(dict.fromkeys((*own.notes, note)))
        results[key] = result.with_forecast(results[key], replace(own, notes=notes))
    return results


def from_state(state: dict[str, Any]) -> Reserves | Combined:
    """Return the book that `save` wrote."""
    keys = [tuple(x) if isinstance(x, list) else x for x in envelope.unpack(state["keys"])]
    names, lines = state["names"], dict(zip(keys, state["lines"], strict=True))
    if len(names) > 1:
        index = pd.MultiIndex.from_tuples(keys, names=names)
    else:
        index = pd.Index(keys, dtype=object, name=names[0], tupleize_cols=False)
    failures = {key: x for key, x in lines.items() if isinstance(x, str)}
    results = {key: result.from_state(x) for key, x in lines.items() if key not in failures}
    found: Reserves | Combined = (book := Reserves(failures, results, index))
    if "joint" in state:
        notes, matrix, draws = envelope.unpack(state["joint"])
        found = Combined(book, tuple(notes), matrix, draws)
    found.summary()  # which fails if the parts do not fit together
    return found
