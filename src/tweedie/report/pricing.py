"""What a pricing model says of itself."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from tweedie.errors import DataError
from tweedie.fitting.power import Power
from tweedie.report.document import Document, Table, number, p_value

if TYPE_CHECKING:
    from tweedie.results.fit import Fit

MOST_LEVELS = 25


def _data_line(fit: "Fit") -> str:
    totals = fit._totals
    line = f"{totals.rows:,} rows, {totals.claim_rows:,} with an amount"
    line += f", {totals.claims:,.0f} claims" if totals.claims else ""
    volume = "weight" if "weights" in fit._inputs.roles else "exposure"
    return f"{line}; {volume} {number(totals.exposure)}; amount {number(totals.amount)}"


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


def is_tariff(fit: "Fit") -> bool:
    return fit.link_power == 0 and fit._inputs.matrix is None and not fit.networks


def _facts(fit: "Fit") -> dict[str, str]:
    several = len(fit._parts) > 1
    facts = {
        (name.capitalize() if several else "Formula"): part.layout.formula.text
        for name, part in fit._parts.items()
    }
    roles = {k: text or "an array" for k, text in fit._inputs.roles.items() if k != "response"}
    if roles:
        facts["Columns"] = ", ".join(f"{role} = {text}" for role, text in roles.items())
    for name, network in fit.networks.items():
        if name != "dispersion":  # which shares the mean's
            facts["Network" if name == "mean" else f"Network, {name}"] = str(network)
    facts["Data"] = _data_line(fit)
    if fit.link_power:
        facts["Link"] = f"mu^{fit.link_power:g}"
    facts["Power p"] = power_line(fit._power, fit.likelihood)
    facts |= fit._facts()
    facts["Deviance"] = f"{number(fit.deviance, 6)}, with {fit.degrees:,.6g} coefficients"
    with suppress(DataError):
        facts["Log-likelihood"] = f"{fit.loglik:,.2f} ({fit.likelihood})"
        facts["AIC"] = f"{fit.aic:,.2f}"
    facts["Converged"] = "yes" if fit.converged else "NO: see the notes"
    return facts


def _relativity_table(fit: "Fit", most_levels: int) -> Table:
    table = fit.relativities()
    rank = table["exposure"].fillna(np.inf).groupby(table["term"]).rank("first", ascending=False)
    shown = table[rank <= most_levels].copy()
    footnote = ""
    if len(shown) < len(table):
        cut = ", ".join(table.loc[rank > most_levels, "term"].unique())
        footnote = (
            f"Only the {most_levels} largest levels of {cut} are shown; the rating table has all."
        )
    base = (shown["lower"] == shown["upper"]) & (shown["relativity"] == 1)
    shown.loc[base, ["lower", "upper"]] = np.nan
    levels = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in shown["level"]]
    shown["level"] = [
        f"{x} (base)" if is_base else x for x, is_base in zip(levels, base, strict=True)
    ]
    shown["term"] = shown["term"].where(shown["term"] != shown["term"].shift(), "")
    shown.columns = ["Term", "Level", "Relativity", "Lower 95%", "Upper 95%", "Exposure"]
    return Table.of("Relativities", shown, 2, {"Exposure": lambda x: number(x, 3)}, footnote)


def coefficient_table(title: str, table: Any, most_rows: int) -> Table:
    hidden = len(table) - most_rows
    shown = table.head(most_rows).reset_index()
    shown.columns = ["Coefficient", "Estimate", "Std. error", "z", "p-value"]
    formats = {"z": lambda z: f"{z:.2f}" if np.isfinite(z) else "", "p-value": p_value}
    return Table.of(title, shown, 1, formats, f"And {hidden:,} more." if hidden > 0 else "")


def describe(fit: "Fit", most_levels: int = MOST_LEVELS, coefficients: bool = False) -> Document:
    """A tariff is read as relativities. Coefficients are shown where those do not tell all."""
    multiplicative = is_tariff(fit)
    tables = [_relativity_table(fit, most_levels)] if multiplicative else []
    for name, part in fit._parts.items():
        if coefficients or not (part.network or (multiplicative and name == "mean")):
            title = f"Coefficients of the {name}" if len(fit._parts) > 1 else "Coefficients"
            tables.append(coefficient_table(title, part.table(), 4 * most_levels))
    return Document(fit.title, _facts(fit), tables, list(fit.notes))
