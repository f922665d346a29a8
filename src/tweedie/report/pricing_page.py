"""The report of a pricing model: how well it predicts, what drives it, and what is doubtful."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from tweedie.errors import counted, first_few
from tweedie.io.writing import FilePath
from tweedie.report import experience, pricing, pricing_plots, territory_plot
from tweedie.report.document import Table, number, p_value
from tweedie.report.html import Plot, figures, notes_and_facts, paragraph, write_page
from tweedie.report.search import abridged, steps_table
from tweedie.report.views import Checks, Premiums, Pricing

_MOST_TERM_PLOTS, _MOST_LEVELS = 24, 200


def _prediction(checks: Checks | None) -> str:
    if checks is None:
        return paragraph("The model does not hold its rows. Pass data to the report to check it.")
    whose = (
        "the rows given for this report"
        if checks.held_out
        else "the rows it was fitted to, which flatter it"
    )
    gini = checks.lorenz[1] if checks.lorenz else None
    text = (
        f"On {whose} ({checks.rows:,}), the model expects {number(checks.expected)} against an "
        f"actual {number(checks.actual)}. {experience.lift_in_words(checks.lift, gini)}"
    )
    caption = "A steeper line separates risks better. The dots should follow it."
    plots: list[tuple[Plot, str]] = [(partial(pricing_plots.lift, checks.lift), caption)]
    if checks.lorenz is not None:
        caption = "The further the curve falls below the diagonal, the better the ranking."
        plots.append((partial(pricing_plots.lorenz, *checks.lorenz), caption))
    text += f" {experience.verdict(checks.premiums)}" if checks.premiums else ""
    names = ["Actual rate", "Expected rate", "Actual / expected"]
    table = experience.lift_table("From the lowest predicted rate up", checks.lift, names)
    return paragraph(text) + figures(plots) + table


def _drivers(model: Pricing, tests: Any, checks: Checks | None) -> str:
    found = ""
    if checks is not None and (table := checks.drivers) is not None:
        sizes = [
            f"{abridged(name)} ({row.low:.2f} to {row.high:.2f})"
            for name, row in table[:3].iterrows()
        ]
        text = (
            f"The rate moves most with {', then '.join(sizes)}. Those ranges are its multiples "
            "for the middle 90% of exposure."
        )
        found = paragraph(text) + figures([(partial(pricing_plots.drivers, table), "")])
    text = (
        "The robust test says whether a term adds to the others. Unlike AIC and the chi-squared "
        "test, it holds whatever the law of the claims."
    )
    if tests is None:
        return found + paragraph(f"{text} It is the robust_p_value of drop1().") * model.has_tests
    table = (
        tests.rename(index=abridged)
        .reset_index()
        .set_axis(["Term", "Degrees", "Robust p-value"], axis=1)
    )
    formats = {"Degrees": lambda x: f"{round(x, 2) + 0.0:g}", "Robust p-value": p_value}
    return found + paragraph(text) + Table.of("Tests of the terms", table, 1, formats).folded()


def _doubts(model: Pricing, tests: Any, checks: Checks | None) -> list[str]:
    found = [*model.notes, *(checks.notes if checks else [])]
    if tests is not None and len(weak := tests.index[tests["robust_p_value"] > 0.05]):
        found.append(
            f"The data do not show at 5% that these terms add anything: {first_few(weak, 10)}."
        )
    if (table := model.relativities) is not None:
        is_wide = (table["upper"] > 4 * table["lower"]) & table["exposure"].notna()
        for term, rows in table[is_wide].groupby("term", sort=False):
            found.append(
                f"In {abridged(term)}, the interval spans more than a factor of 4 for "
                f"{counted(len(rows), 'row')} "
                f"of the table, with {rows['exposure'].sum() / model.exposure:.1%} of the exposure."
            )
    tables = checks.by_variable if checks else {}
    limit = -ndtri(0.025 / max(sum(map(len, tables.values())), 1))  # for all levels at once
    for name, table in tables.items():
        overall = table["actual"].sum() / table["expected"].sum()
        off = table["ratio"][np.abs(table["ratio"] - overall) > limit * table["stderr"]]
        if len(off):
            levels = first_few([f"{level} ({ratio:.2f})" for level, ratio in off.items()])
            found.append(
                f"Actual over expected is further from its overall {overall:.2f} than chance "
                f"explains for {name}: {levels}."
            )
    return found


def _current(view: Premiums | None) -> str:
    if view is None:
        return ""
    document = experience.describe(view)
    plots: list[tuple[Plot, str]] = [(partial(experience.dislocation, view.dislocation), "")]
    if view.gini is not None:
        plots.insert(0, (partial(experience.double_lift, view.double_lift), experience.BETTER_LINE))
        caption = (
            "Below the diagonal, the policies that the model would make cheaper had fewer claims "
            "than their premiums allow for."
        )
        plots.append((partial(experience.ordered_lorenz, view.lorenz, view.gini), caption))
    tables = "".join(table.folded(most=0) for table in document.tables)
    columns = ["exposure", "change", "up", "down"]
    tables += experience.by_level("Dislocation by", view.by_variable, columns)
    legend = paragraph(experience.UP_AND_DOWN, "footnote")
    return document.facts_html() + document.notes_html() + figures(plots) + tables + legend


def _by_variable(checks: Checks | None) -> str:
    tables = checks.by_variable if checks else {}
    plots: list[tuple[Plot, str]] = [
        (partial(pricing_plots.actual_vs_expected, table, name), "")
        for name, table in list(tables.items())[:_MOST_TERM_PLOTS]
    ]
    text = (
        "The dots should scatter about the line, less where the exposure is large. A triangle "
        "marks a value above the plot."
    )
    columns = ["exposure", "actual_rate", "expected_rate", "ratio"]
    return (
        paragraph(text) * bool(plots)
        + figures(plots)
        + experience.by_level("Actual and expected by", tables, columns)
    )


def _relativities(model: Pricing, table: Table) -> str:
    sizes = model.relativities.groupby("term", sort=False).size()
    plots: list[tuple[Plot, str]] = [
        (
            partial(territory_plot.territory, model.territories[term])
            if term in model.territories
            else partial(
                pricing_plots.relativities, model.relativities, term, 0.95, curves=model.curves
            ),
            "",
        )
        for term in sizes.index[sizes > 1][:_MOST_TERM_PLOTS]
    ]
    text = (
        "A policy's rate is the base rate times one relativity from each term. A numeric term's "
        "relativity is raised to the power of its value. Where an interval includes 1, the data do "
        "not clearly tell that level from the base."
    )
    return paragraph(" ".join([text, *model.omissions])) + figures(plots) + table.folded()


def _law(model: Pricing, checks: Checks | None) -> str:
    plots: list[tuple[Plot, str]] = []
    if checks is not None and (values := checks.residuals) is not None:
        caption = "Points above the line at the right are claims larger than the model allows for."
        plots.append((partial(pricing_plots.qq, values), caption))
        caption = "If the rates are right, the mean stays near zero throughout."
        plots.append((partial(pricing_plots.residuals, values, checks.rates, "quantile"), caption))
    if checks is not None and checks.profile is not None:
        caption = "How sharply the data determine the power p."
        plots.append((partial(pricing_plots.profile, checks.profile, model.power, 0.95), caption))
    text = (
        f"The variance of a rate grows as its mean to the power p = {model.power.p:.3f}, where 1 "
        "is the Poisson law and 2 the gamma."
    )
    return paragraph(text) + figures(plots)


def write(model: Pricing, tests: Any, checks: Checks | None, path: FilePath) -> None:
    document = pricing.describe(replace(model, steps=model.steps[:0]), _MOST_LEVELS)
    lead = (
        f"A model of the expected amount per unit of exposure, fitted to {model.rows:,} rows "
        f"whose average is {number(model.amount / model.exposure)}."
    )
    lead += "" if model.converged else " The fit did not converge: do not rely on it."
    doubts, facts = notes_and_facts(replace(document, notes=_doubts(model, tests, checks)))
    tables = list(document.tables)
    sections = {
        "How well it predicts": _prediction(checks),
        "What drives it": _drivers(model, tests, checks),
        "How it was found": steps_table(model.steps).folded(most=60) if len(model.steps) else "",
        "What is doubtful": doubts,
        "Against the current premiums": _current(checks.premiums if checks else None),
        "Relativities": "" if model.relativities is None else _relativities(model, tables.pop(0)),
        "Actual against expected": _by_variable(checks),
        "The law of the claims": _law(model, checks),
        "Data and model": facts + "".join(table.folded() for table in tables),
    }
    write_page(path, document.title, lead, sections)
