"""What a pricing model says of itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.estimation.power import Power
from tweedie.report.document import Document, Table, number, p_value
from tweedie.report.search import abridged, steps_table
from tweedie.report.views import Pricing

MOST_LEVELS = 25


def _data_line(model: Pricing) -> str:
    line = f"{model.rows:,} rows, {model.claim_rows:,} with an amount"
    line += f", {model.claims:,.0f} claims" if model.claims else ""
    volume = "weight" if "weights" in model.roles else "exposure"
    return f"{line}; {volume} {number(model.exposure)}; amount {number(model.amount)}"


def power_line(power: Power, likelihood: str) -> str:
    if not power.estimated:
        return f"{power.p:g}, fixed"
    if power.stderr is None:
        return f"{power.p:.4f}, NOT an estimate: see the notes"
    low, high = power.interval(0.95)
    return (
        f"{power.p:.4f} (standard error {power.stderr:.4f}, 95% interval {low:.4f} to {high:.4f}), "
        f"{likelihood} likelihood"
    )


def _facts(model: Pricing) -> dict[str, str]:
    several = len(model.formulas) > 1
    facts = {
        (name.capitalize() if several else "Formula"): text for name, text in model.formulas.items()
    }
    roles = {k: text or "an array" for k, text in model.roles.items() if k != "response"}
    if roles:
        facts["Columns"] = ", ".join(f"{role} = {text}" for role, text in roles.items())
    for name, network in model.networks.items():
        if name != "dispersion":  # which shares the mean's
            facts["Network" if name == "mean" else f"Network, {name}"] = network
    facts["Data"] = _data_line(model)
    if model.link_power:
        facts["Link"] = f"mu^{model.link_power:g}"
    facts["Power p"] = power_line(model.power, model.likelihood)
    facts |= model.facts
    facts["Deviance"] = (
        f"{number(model.deviance, 6)} at p = {model.power.p:.5g}, "
        f"with {model.degrees:,.6g} coefficients"
    )
    if model.loglik is not None:
        facts["Log-likelihood"] = f"{model.loglik:,.2f} ({model.likelihood})"
    if model.aic is not None:
        facts["AIC"] = f"{model.aic:,.2f}"
    facts["Converged"] = "yes" if model.converged else "NO: see the notes"
    return facts


def _relativity_table(table: Any, most_levels: int, curves: dict[str, Any]) -> Table:
    by_term = table["exposure"].fillna(np.inf).groupby(table["term"])
    # A curve is shown at even steps down its rows, and a factor at its largest levels.
    step = -(-by_term.transform("size") // most_levels)
    is_step = (by_term.cumcount() % step == 0) | (table["relativity"] == 1)
    rank = by_term.rank("first", ascending=False).mask(
        table["term"].isin(list(curves)), np.where(is_step, 0, np.inf)
    )
    shown = table[rank <= most_levels].copy()
    footnote = ""
    if len(shown) < len(table):
        cut = abridged(", ".join(table.loc[rank > most_levels, "term"].unique()))
        footnote = f"Only some levels of {cut} are shown; the rating table has all."
    base = (shown["lower"] == shown["upper"]) & (shown["relativity"] == 1)
    shown.loc[base, ["lower", "upper"]] = np.nan
    base &= base.groupby(shown["term"]).transform("sum") == 1  # a lasso leaves many at 1
    levels = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in shown["level"]]
    shown["level"] = [
        f"{x} (base)" if is_base else x for x, is_base in zip(levels, base, strict=True)
    ]
    shown["term"] = shown["term"].map(abridged).where(shown["term"] != shown["term"].shift(), "")
    shown.columns = [
        "Term",
        "Level",
        "Relativity",
        "Lower 95%",
        "Upper 95%",
        "Exposure",
        "Credibility",
    ][: shown.shape[1]]
    return Table.of("Relativities", shown, 2, {"Exposure": lambda x: number(x, 3)}, footnote)


def coefficient_table(title: str, table: Any, most_rows: int) -> Table:
    hidden = len(table) - most_rows
    shown = table.head(most_rows).reset_index()
    shown.columns = ["Coefficient", "Estimate", "Std. error", "z", "p-value"]
    formats = {"z": lambda z: f"{z:.2f}" if np.isfinite(z) else "", "p-value": p_value}
    return Table.of(title, shown, 1, formats, f"And {hidden:,} more." if hidden > 0 else "")


def describe(model: Pricing, most_levels: int = MOST_LEVELS) -> Document:
    rating = model.relativities
    tables = [] if rating is None else [_relativity_table(rating, most_levels, model.curves)]
    tables = [replace(x, footnote=" ".join([x.footnote, *model.omissions]).strip()) for x in tables]
    if len(model.smooths):
        titles = ["Term", "Degrees", "Penalty", "Spread of the log rate", "p-value"]
        titles += ["Range", "Own spread"] * ("range" in model.smooths)
        smooths = model.smooths.rename(index=abridged).reset_index().set_axis(titles, axis=1)
        formats = {
            "Degrees": "{:,.2f}".format,
            "Penalty": "{:.3g}".format,
            "Spread of the log rate": "{:.3f}".format,
            "p-value": p_value,
            "Range": lambda x: number(x, 3),
            "Own spread": lambda x: f"{x:.3f}" if np.isfinite(x) else "",
        }
        tables.append(Table.of("Smooths and random effects", smooths, 1, formats))
    tables += [steps_table(model.steps)] if len(model.steps) else []
    for name, table in model.coefficients.items():
        title = f"Coefficients of the {name}" if len(model.formulas) > 1 else "Coefficients"
        tables.append(coefficient_table(title, table, 4 * most_levels))
    return Document(model.title, _facts(model), tables, list(model.notes))
