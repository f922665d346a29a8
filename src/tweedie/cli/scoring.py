"""The commands that take a saved model: `predict`, `evaluate` and `tariff`."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tweedie.cli import flags, output
from tweedie.cli.terminal import Progress
from tweedie.design.inputs import reader_of
from tweedie.errors import DataError
from tweedie.experience.evaluation import rows_used
from tweedie.frames.columns import looks_numeric
from tweedie.frames.table import Table
from tweedie.io import envelope
from tweedie.io.options import Options
from tweedie.io.table_rows import Contents
from tweedie.io.tables import read_contents, refuse_stray_text
from tweedie.io.writing import check_table_target, csv_safe, line_end, writable, write_table
from tweedie.loading import load
from tweedie.models.fit import Fit
from tweedie.report.document import Document, number
from tweedie.report.experience import levels_table
from tweedie.tariff import files, json_form
from tweedie.tariff.tables import UNSEEN
from tweedie.tariff.tariff import Tariff, read_tariff
from tweedie.terms.kind import MISSING, OTHER


def open_model(path: str) -> Fit | Tariff:
    """A saved model is JSON that starts with its format, unless a tool has sorted its keys."""
    with Path(path).open("rb") as file:
        start = file.read(200)
        is_json = files.is_json(start) or path.lower().endswith(".json")
        is_other = is_json and envelope.FORMAT.encode() not in start
        is_tariff = (
            is_other
            and envelope.FORMAT.encode() not in (whole := start + file.read())
            and json_form.FORMAT.encode() in whole.replace(b"\0", b"")
        )
    if is_tariff or not is_json:
        return read_tariff(path)
    if not isinstance(model := load(path), Fit):
        raise DataError(f"{path} holds a reserve, which scores no rows.")
    return model


def current_premiums(options: Namespace) -> Any:
    """Return the tariff or model that --current names, or else its column."""
    is_file = options.current and Path(options.current).is_file()
    return open_model(options.current) if is_file else options.current


def held(options: Namespace) -> dict[str, Any]:
    """Return the offset that --hold names, if it is given."""
    if options.hold and options.offset:
        raise DataError("Give --hold or --offset, not both. A tariff can hold a multiplier.")
    return {"offset": read_tariff(options.hold)} if options.hold else {}


def _levels(models: Iterable[Any]) -> dict[str, list[Any]]:
    return {name: known for model in models for name, known in reader_of(model).levels.items()}


def reading_for(models: Iterable[Any], options: Namespace, codes: Sequence[str] = ()) -> Options:
    """Read each factor's column as the model's levels are, whatever its other cells hold."""
    levels = _levels(models)
    text = [
        name
        for name, known in levels.items()
        if any(isinstance(x, str) and x not in {OTHER, MISSING, UNSEEN} for x in known)
    ]
    numbers = [name for name in levels if name not in text]
    reading = flags.reading(options, numbers=numbers, codes=list(codes))
    return replace(reading, text=[*reading.text, *text])


def read_for(models: list[Any], options: Namespace, path: str | None = None) -> Contents:
    contents, levels = (
        read_contents(path or options.file, reading_for(models, options)),
        _levels(models),
    )
    used = (variable.expression.text for model in models for variable in reader_of(model).variables)
    refuse_stray_text(contents.frame, [name for name in used if name not in levels])
    return contents


def _predictions(model: Fit | Tariff, data: Any, options: Namespace) -> dict[str, Any]:
    how = {"unseen": options.unseen, "exposure": options.exposure, "offset": options.offset}
    columns = {"predicted_rate": model.predict(data, **how)}
    if isinstance(model, Tariff) and model.perils:
        parts = model.by_peril(data, unseen=options.unseen, exposure=options.exposure)
        columns |= {f"predicted_rate_{name}": x.to_numpy() for name, x in parts.items()}
    if options.interval:
        if isinstance(model, Tariff):
            raise DataError("--interval needs the saved model: a tariff has no covariance.")
        interval = model.predict_interval(data, **how)
        columns |= {f"predicted_rate_{end}": interval[end] for end in ("lower", "upper")}
    if options.exposure or reader_of(model).inputs.roles.get("exposure", "") in Table(data):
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


def write_beside(contents: Contents, columns: dict[str, Any], path: str | None) -> None:
    """Write every row as it was, with new columns. A row of totals has none of those."""
    table = contents.as_typed().reset_index(drop=True)
    suffix = check_table_target(path) if path else ".csv"
    if contents.is_text and suffix in {".xlsx", ".parquet"}:
        for k in range(table.shape[1]):
            table.isetitem(k, _numbers_where_exact(table.iloc[:, k]))
    for name, values in columns.items():
        full = np.full(len(table), np.nan)
        full[slice(None) if contents.rows is None else contents.rows] = values
        own = name
        while own in table.columns:
            own += "_new"
        is_count = pd.api.types.is_integer_dtype(values)
        table.insert(table.shape[1], own, pd.array(full, "Int64") if is_count else full)
    # Text that came from a text file is no more of a risk in another.
    if path:
        write_table(table, path, defuse=not contents.is_text)
    else:
        text = writable(table) if contents.is_text else csv_safe(table)
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file, whatever the code page
        text.to_csv(sys.stdout, index=False, lineterminator=line_end(text))


def predict(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    model = open_model(options.model)
    progress.stage("Reading")
    contents = read_for([model], options)
    progress.stage("Scoring")
    columns = _predictions(model, contents.frame, options)
    progress.stage("Writing" if options.output else "")
    write_beside(contents, columns, options.output)


def evaluate(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    model, current = open_model(options.model), current_premiums(options)
    if options.report and isinstance(model, Tariff):
        raise DataError("--report needs the saved model. For a tariff, use tweedie report.")
    progress.stage("Reading")
    data = read_for([model, current], options).frame
    progress.stage("Scoring")
    found = model.evaluate(data, p=options.p, unseen=options.unseen, invalid=options.invalid)
    table, title = (
        (found.by(options.by), "Actual against expected") if options.by else (found.lift(), "Lift")
    )
    facts = {
        "Rows": f"{found.rows:,}",
        "Deviance": f"{number(found.deviance, 7)} at p = {found.p:.5g}",
        "Actual / expected": f"{found.actual / found.expected:.4f}",
    }
    facts |= {"Gini": f"{found.gini:.4f}"} if found.actual > 0 else {}
    documents = [Document("Evaluation", facts, [levels_table(title, table)])]
    if current is not None:
        premiums = found.against(current, total=options.total, unseen=options.unseen)
        documents.append(premiums.summary().document)
        if options.by:
            moves = premiums.dislocation(options.by)[["current", "change", "up", "down"]]
            documents[-1].tables.append(levels_table("Dislocation by level", moves))
            table = table.join(moves)
    if options.export:
        write_table(table.reset_index(allow_duplicates=True), options.export)
    if options.report and isinstance(model, Fit):
        rows = data.iloc[rows_used(found)]
        model.report(options.report, rows, current=current and premiums, unseen=options.unseen)
    progress.show("\n\n".join(document.text() for document in documents))


def tariff(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    if not isinstance(model := open_model(options.model), Fit):
        raise DataError(f"{options.model} is a tariff already. Give a file from fit --save.")
    progress.stage("Reading")
    data = read_for([model], options).frame if options.file else None
    progress.stage("Tabulating")
    base = {
        name: float(text) if name not in reader_of(model).levels and looks_numeric(text) else text
        for name, text in options.base or []
    }
    given = flags.given(options, ("tolerance",))
    if options.rows:
        sizes = dict(options.rows)
        given["rows"] = sizes[""] if list(sizes) == [""] else sizes
    if options.places:
        given["places"] = read_for([model], options, options.places).frame
    found = model.tariff(
        data, zones=dict(options.zones or []), bands=dict(options.bands or []), base=base, **given
    )
    found = found if options.round is None else found.round(options.round)
    found = found if options.loading is None else found.with_loading(options.loading)
    found.export(options.output)
    progress.show(str(found), found.notes)
