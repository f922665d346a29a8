"""`tweedie predict`: every row of a file as it was, with predictions beside it."""

import re
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.frames.table import Table
from tweedie.io.options import Options
from tweedie.io.table_rows import Contents
from tweedie.io.tables import read_contents, refuse_stray_text
from tweedie.io.writing import check_table_target, csv_safe, write_table
from tweedie.results.fit import Fit


def read(model: Fit, path: str, options: Options) -> Contents:
    """Read each factor's column as the model's levels are, whatever its other cells hold."""
    encoders = [e for part in model._parts.values() for e in part.inputs.layout.encoders.values()]
    is_text = {
        e.variable.name: any(isinstance(x, str) for x in e.levels) for e in encoders if e.levels
    }
    text = [*options.text, *(name for name in is_text if is_text[name])]
    numbers = [name for name in is_text if not is_text[name]]
    contents = read_contents(path, replace(options, text=text, numbers=numbers))
    refuse_stray_text(contents.frame, [e.variable.name for e in encoders if e.levels is None])
    return contents


def predictions(model: Fit, data: Any, options: Namespace) -> dict[str, Any]:
    how = {"unseen": options.unseen, "exposure": options.exposure, "offset": options.offset}
    columns = {"predicted_rate": model.predict(data, **how)}
    if options.interval:
        interval = model.predict_interval(data, **how)
        columns |= {f"predicted_rate_{end}": interval[end] for end in ("lower", "upper")}
    if options.exposure or model._inputs.roles.get("exposure", "") in Table(data):
        columns["predicted_total"] = model.predict(data, total=True, **how)
    return columns


def _numbers_where_exact(column: Any) -> Any:
    """Return text as numbers if those would be written just as it was."""
    codes, texts = pd.factorize(column.mask(column == ""))
    if not len(texts) or not all(re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", x) for x in texts):
        return column
    if not any("." in text for text in texts):
        return pd.array(list(map(int, texts)), "Int64").take(codes, allow_fill=True)
    is_exact = all("." not in text or repr(float(text)) == text for text in texts)
    return np.array([*map(float, texts), np.nan])[codes] if is_exact else column


def write(contents: Contents, columns: dict[str, Any], path: str | None) -> None:
    """Rows that hold no data, such as one of totals, get no prediction."""
    table = contents.as_typed().reset_index(drop=True)
    if contents.is_text and path and check_table_target(path) in {".xlsx", ".parquet"}:
        for k in range(table.shape[1]):
            table.isetitem(k, _numbers_where_exact(table.iloc[:, k]))
    for name, values in columns.items():
        full = np.full(len(table), np.nan)
        full[slice(None) if contents.rows is None else contents.rows] = values
        own = name
        while own in table.columns:
            own += "_new"
        table.insert(table.shape[1], own, full)
    # Text that came from a text file is no more of a risk in another.
    if path:
        write_table(table, path, defuse=not contents.is_text)
    else:
        text = table if contents.is_text else csv_safe(table)
        text.to_csv(sys.stdout, index=False, lineterminator="\n")
