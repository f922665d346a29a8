"""Several lines of business or companies in one call."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from tweedie import progress
from tweedie.errors import ConvergenceWarning, DataError, DataWarning, counted, first_few, warn
from tweedie.experience.groups import in_order
from tweedie.frames.columns import factorise, looks_numeric, read_column
from tweedie.frames.table import Table, as_pandas
from tweedie.io.writing import FilePath, check_table_target, write_table, write_workbook
from tweedie.report import reserves
from tweedie.report.document import Summary
from tweedie.reserving.link_ratios import mack
from tweedie.reserving.result import Reserve, forecast_of
from tweedie.triangles import reading
from tweedie.triangles.triangle import Triangle


@dataclass(frozen=True, eq=False, repr=False)
class Reserves(Mapping[Any, Reserve]):
    """A mapping from each segment that has a reserve to that result.

    Attributes
    ----------
    failures : dict
        The reason for each segment that has none.
    """

    failures: dict[Any, str]
    _results: dict[Any, Reserve]
    _index: Any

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

    def summary(self) -> Summary:
        """Return the segments' totals. Their errors need not be independent, so have no sum."""
        method = next(iter(self.values())).method
        facts = {key: forecast_of(result).facts for key, result in self.items()}
        notes = [f"{key}: {note}" for key, result in self.items() for note in result.notes]
        return Summary(reserves.segments(self.table, method, facts, notes))

    def export(self, path: FilePath) -> None:
        """Write a workbook of the totals, the origins, the payments and the notes; or as CSV or
        Parquet, the totals."""
        if check_table_target(path) != ".xlsx":
            write_table(self.table.reset_index(allow_duplicates=True), path)
            return
        parts: dict[str, Callable[[Reserve], Any]] = {
            "By origin": lambda x: x.by_origin,
            "Payments": lambda x: x.by_calendar,
            "Notes": lambda x: pd.Series(x.notes, name="note", dtype=object).rename_axis("number"),
        }
        frames = {"Segments": self.table} | {
            name: pd.concat({key: part(x) for key, x in self.items()}, names=self._index.names)
            for name, part in parts.items()
        }
        sheets = {name: x.reset_index(allow_duplicates=True) for name, x in frames.items()}
        about = self.summary().document
        sheets["Summary"] = pd.DataFrame(about.facts.items(), columns=[about.title, ""])
        write_workbook(sheets, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _varying(options: dict[str, Any], segments: Any) -> list[str]:
    """A mapping is by segment if it has their names. One with numbers is by origin or period."""
    named = {
        x for x in segments if isinstance(x, tuple) or (isinstance(x, str) and not looks_numeric(x))
    }
    return [name for name, x in options.items() if isinstance(x, Mapping) and named & x.keys()]


def _own_options(options: dict[str, Any], varying: list[str], segment: Any) -> dict[str, Any]:
    if lacking := [name for name in varying if segment not in options[name]]:
        raise DataError(f"{lacking[0]}= has no entry for it.")
    return options | {name: options[name][segment] for name in varying}


def by_segment(
    frame: Any,
    by: list[str],
    build: Callable[[Any], Triangle],
    method: Callable[..., Reserve],
    options: dict[str, Any],
) -> Reserves:
    table = Table(frame)
    if not by or not table.rows:
        raise DataError("Give rows, and as by= the columns that tell their triangles apart.")
    columns = [in_order(factorise(read_column(table.native(name), name))) for name in by]
    cells, codes = np.unique([x.codes for x in columns], axis=1, return_inverse=True)
    index = pd.MultiIndex([pd.Index(x.levels, object) for x in columns], cells, names=by)
    index = index if len(by) > 1 else index.get_level_values(0)
    rest, results, failures = frame.drop(columns=list(map(table.label, by))), {}, {}
    varying = _varying(options, index)
    for k in progress.steps(range(len(index)), "Reserving: segment", None):
        try:
            with warnings.catch_warnings():  # each result has them as its notes
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                triangle = build(rest[codes.ravel() == k].reset_index(drop=True))
                results[index[k]] = method(triangle, **_own_options(options, varying, index[k]))
        except DataError as error:
            failures[index[k]] = str(error)
    if not results:
        raise DataError(f"No segment has a reserve. For {index[0]}: {failures[index[0]]}")
    if failures:
        warn(
            f"There is no reserve for {counted(len(failures), 'segment')}: {first_few(failures)}. "
            "The result's failures say why."
        )
    return Reserves(failures, results, index)


def each(
    data: Any, by: str | list[str], method: Callable[..., Reserve] = mack, **options: Any
) -> Reserves:
    """Reserve each segment of a table or file. One that fails does not stop the others.

    Parameters
    ----------
    data : data frame or path
    by : str or list of str
        The columns that tell the triangles apart.
    method : function
        Such as `mack` or `dynamic`.
    **options
        Those of `read_triangle`, and of the method. With ``upper=True``, only the upper half of
        each full square is used. One of the method's may be a mapping from the segments' names,
        as in ``prior={"motor": 0.7, "liability": 0.6}``.
    """
    by, is_square = [by] if isinstance(by, str) else list(by), options.pop("upper", False)
    own = {name: options.pop(name) for name in [*options] if name not in reading.OPTIONS}
    if not any(x.kind == x.VAR_KEYWORD for x in signature(method).parameters.values()):
        signature(method).bind(None, **own)
    if isinstance(data, str | os.PathLike):
        data, options = reading.read_cells(data, options, by)

    def build(rows: Any) -> Triangle:
        triangle = reading.triangle_of(rows, **options)
        return triangle.upper() if is_square else triangle

    return by_segment(as_pandas(data), by, build, method, own)
