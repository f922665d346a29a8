"""Printing a result, and writing the files that the flags ask for."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from tweedie.cli.terminal import Progress, as_flags
from tweedie.errors import DataError
from tweedie.io.writing import check_table_target, check_target, write_table
from tweedie.models.fit import run_of
from tweedie.report import html, reserve_book, reserves
from tweedie.tariff import files

_PRICING = (
    "formula", "nobs", "converged", "likelihood", "p", "p_stderr", "scale", "scales", "deviance",
    "loglik", "aic", "aliased", "correlation", "qic", "cic", "shape", "count_effect", "notes",
    "penalty", "l1_ratio", "path",
)  # fmt: skip
_RESERVING = (
    "method",
    "p",
    "phi",
    "scale",
    "scale_name",
    "correlation",
    "failed",
    "converged",
    "notes",
)


def _refuse_overwriting(inputs: list[str], outputs: list[str]) -> None:
    taken = {Path(path).resolve() for path in inputs}
    for path in outputs:
        if Path(path).resolve() in taken:
            raise DataError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        taken.add(Path(path).resolve())


def check_plot_target(path: str) -> None:
    html.check_report_target(path)
    if Path(path).suffix.lower() not in {".png", ".svg", ".pdf"}:
        raise DataError(f"Cannot tell how to draw {path}: end it in .png, .svg or .pdf.")


def check_targets(options: Namespace, *inputs: str) -> None:
    """Refuse an output that cannot be written before any work is done, not after."""
    outputs = dict.fromkeys(("tariff", "edit", "perils"), files.check_target)
    checks = {
        "save": check_target,
        "report": html.check_report_target,
        "export": check_table_target,
        "output": (outputs | {"sql": check_target}).get(options.command, check_table_target),
        "plot": check_plot_target,
        "tariff": files.check_target,
    }
    targets = {name: getattr(options, name) for name in checks if getattr(options, name, None)}
    for name, path in targets.items():
        checks[name](path)
    read = "file", "model", "claims", "current", "places", "hold", "since", "combine", "held_out"
    sources: list[str | None] = list(inputs)
    for given in (getattr(options, name, None) for name in read):
        sources += given if isinstance(given, list) else [given]
    _refuse_overwriting([x for x in sources if x and Path(x).exists()], list(targets.values()))


def _plain(value: Any) -> Any:
    """Return strict JSON, in which a figure that is not finite is null."""
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "to_dict"):
        value = value.to_dict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _existing(result: Any, names: tuple[str, ...]) -> dict[str, Any]:
    found = {}
    for name in names:
        try:
            found[name] = getattr(result, name)
        except AttributeError:
            continue
        except DataError:
            found[name] = None
    return found


def _show(figures: dict[str, Any] | None, document: Any, progress: Progress) -> None:
    if figures is not None:
        progress.show(json.dumps(_plain(figures), indent=1))
        return
    notes = tuple(document.notes)
    document.notes[:] = map(as_flags, notes)
    progress.show(document.text(), notes)


def _write(result: Any, options: Namespace, **reporting: Any) -> None:
    if options.export:
        result.export(options.export)
    if options.save:
        result.save(options.save)
    if options.report:
        result.report(options.report, **reporting)


def pricing(
    fit: Any, options: Namespace, progress: Progress, validation: Any = None, current: Any = None
) -> None:
    progress.stage("Writing")
    tariff = fit.tariff() if getattr(options, "tariff", None) else None
    premiums = None if current is None else fit.evaluate().against(current)
    if tariff:
        tariff.export(options.tariff)
    _write(fit, options, current=current)
    figures = None
    if options.json:
        figures = {
            "model": fit.kind,
            **_existing(fit, _PRICING),
            "coef": fit.coef,
            "stderr": fit.stderr,
        }
        figures["phi"] = figures.get("scales", {}).get("ml")
        figures["p_interval"] = figures["p_stderr"] and fit.p_interval()
        figures["relativities"] = fit.relativities() if fit.link_power == 0 else None
        if len(parts := run_of(fit).record.parts) > 1:
            figures["parts"] = {
                name: {"coef": p.coef, "stderr": p.stderr} for name, p in parts.items()
            }
        if len(fit.smooths):
            figures["smooths"] = fit.smooths.reset_index()
        if len(fit.steps):
            figures["steps"] = fit.steps
        if validation:
            figures["cross_validation"] = _existing(
                validation, ("deviance", "gini", "balance", "p", "notes")
            )
            figures["cross_validation"]["folds"] = validation.folds.reset_index()
        if tariff:
            figures["tariff"] = _existing(tariff, ("base_rate", "multipliers", "error"))
        if premiums:
            figures["current"] = _existing(premiums, ("change", "gini", "gini_stderr", "notes"))
    _show(figures, fit.summary().document, progress)
    for more in filter(None, (validation, premiums, tariff)) if figures is None else ():
        progress.show(f"\n{more}", more.notes)


def _show_reserve(result: Any, figures: Any, change: Any, progress: Progress) -> None:
    document = result.summary().document
    if change is not None:
        document.tables.append(reserves.change_table(change))
        figures = figures and figures | {"change": change.reset_index()}
    _show(figures, document, progress)


def reserve(result: Any, since: Any, options: Namespace, progress: Progress) -> None:
    change = None if since is None else result.change(since)
    progress.stage("Writing")
    _write(result, options)
    figures = None
    if options.json:
        figures = _existing(result, (*_RESERVING, "total", "by_calendar", "tail", "one_year"))
        figures["parameters"] = result.parameters.reset_index()
        figures["by_origin"] = result.by_origin.reset_index()
        figures["scales"] = result.scales.reset_index(names="name")
        figures["risk"] = None if result.failed is None else result.risk().reset_index()
    _show_reserve(result, figures, change, progress)


def segments(book: Any, since: Any, options: Namespace, progress: Progress) -> None:
    results = getattr(book, "lines", book)
    change = None if since is None else results.change(since)
    progress.stage("Writing")
    _write(book, options)
    table = results.table.assign(
        notes=[results[k].notes if k in results else () for k in results.table.index]
    )
    figures = {"segments": table.reset_index(allow_duplicates=True)} if options.json else None
    if figures and book is not results:
        figures |= {"total": book.total, "risk": book.risk().reset_index(), "notes": book.notes}
        figures["allocation"] = book.allocation(reserve_book.LEVEL)
    _show_reserve(book, figures, change, progress)


def comparison(table: Any, lead: Any, options: Namespace, progress: Progress) -> None:
    """`lead` is the result that is saved, and that the report is about."""
    if table["reserve"].isna().all():
        raise DataError(f"No method has a solution. {table['note'].iloc[0]}")
    progress.stage("Writing")
    if options.export:
        write_table(table.reset_index(), options.export)
    if options.save:
        lead.save(options.save)
    if options.report:
        from tweedie.reserving.result import write_report  # pricing commands need none of it

        write_report(lead, options.report, table)
    _show(
        {"methods": table.reset_index()} if options.json else None,
        reserves.comparison(table),
        progress,
    )
