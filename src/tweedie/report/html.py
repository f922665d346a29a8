"""One self-contained page for a pricing model or a reserve."""

import base64
import io
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from tweedie.errors import DataError, refitting, require
from tweedie.io.writing import FilePath, atomically, check_target
from tweedie.report import pricing, pricing_plots, reserve_plots, reserves
from tweedie.report.canvas import SIZE
from tweedie.report.document import Document, Table, number

if TYPE_CHECKING:
    from tweedie.reserving.result import Reserve
    from tweedie.results.fit import Fit

_MOST_TERM_PLOTS = 24
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 2rem auto;
  max-width: 66rem; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #dfe3e8 }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .65rem; vertical-align: top }
thead th { border-bottom: 2px solid #1c2430; vertical-align: bottom }
tbody tr:nth-child(even) { background: #f4f6f8 }
.scroll { overflow-x: auto; overflow-wrap: normal }
.scroll td, .facts th { white-space: nowrap }
.lead { font-size: 1.1rem }
.notes { background: #fff6e8; border-left: 4px solid #d1600f; padding: .8rem 1rem .8rem 2rem }
.figures { display: grid; gap: 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100%; height: auto }
figcaption, .footnote { color: #555; font-size: .88rem }
"""


def _figure(plot: Callable[..., Any], caption: str) -> str:
    """Return a plot as an embedded image. It is drawn without pyplot, so it opens no window."""
    figure = require("matplotlib.figure", "plots").Figure(figsize=SIZE, layout="constrained")
    title, image = plot(ax=figure.add_subplot()).get_title("left"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the text in full
        figure.savefig(image, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><img src="{source}" alt="{escape(title)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _figures(plots: list[tuple[Callable[..., Any], str]]) -> str:
    """Return the plots that this result can give: a saved one has no rows to plot."""
    drawn = []
    for plot, caption in plots:
        with suppress(DataError), refitting():
            drawn.append(_figure(plot, caption))
    return f'<div class="figures">{"".join(drawn)}</div>' if drawn else ""


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _write(path: FilePath, document: Document, lead: str, sections: dict[str, str]) -> None:
    notes = document.notes_html() or _paragraph("Nothing was left out, and there were no warnings.")
    sections = {
        "Warnings, and data left out": notes,
        "Data and model": document.facts_html(),
    } | sections
    body = "".join(f"<h2>{name}</h2>\n{content}\n" for name, content in sections.items() if content)
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(document.title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(document.title)}</h1>{_paragraph(lead, 'lead')}\n{body}</body></html>\n"
    )
    with atomically(path) as file:
        file.write(page.encode(errors="replace"))


def check_report_target(path: FilePath) -> None:
    check_target(path)
    require("matplotlib", "plots")


def _checks(fit: "Fit", data: Any) -> str:
    try:
        with refitting():
            evaluation = fit.evaluate(data)
    except DataError:
        if data is not None:
            raise
        return _paragraph("The model does not hold its rows. Pass data to the report to check it.")
    whose = (
        "the rows it was fitted to, which flatter it"
        if data is None
        else "the rows given for this report"
    )
    text = (
        f"On {whose} ({evaluation.rows:,}), the model expects {number(evaluation.expected)} "
        "against "
        f"an actual {number(evaluation.actual)}."
    )
    lift = evaluation.lift().reset_index()[
        ["group", "exposure", "actual_rate", "expected_rate", "ratio"]
    ]
    lift.columns = ["Group", "Exposure", "Actual rate", "Expected rate", "Actual / expected"]
    plots: list[tuple[Callable[..., Any], str]] = [
        (
            partial(pricing_plots.lift, evaluation),
            "A steeper line separates risks better. The dots should follow it.",
        ),
        (
            partial(pricing_plots.lorenz, evaluation),
            "The further the curve falls below the diagonal, the better the ranking.",
        ),
        (
            partial(pricing_plots.qq, fit, data),
            "Points above the line at the right are claims larger than the model allows for.",
        ),
        (
            partial(pricing_plots.residuals, fit, data),
            "If the rates are right, the mean stays near zero throughout.",
        ),
    ]
    if fit._power.estimated:
        plots.append(
            (partial(pricing_plots.profile, fit), "How sharply the data determine the power p.")
        )
    return (
        _paragraph(text)
        + _figures(plots)
        + Table.of("From the lowest predicted rate up", lift).html()
    )


def write_pricing_report(fit: "Fit", path: FilePath, data: Any) -> None:
    check_report_target(path)
    document, totals = pricing.describe(fit, 200, coefficients=True), fit._totals
    lead = (
        f"A model of the expected amount per unit of exposure, fitted to {totals.rows:,} rows "
        "whose "
        f"average is {number(totals.amount / totals.exposure)}. The variance of a rate grows "
        "as its "
        f"mean to the power p = {fit.p:.3f}, where 1 is the Poisson law and 2 the gamma."
    )
    lead += "" if fit.converged else " The fit did not converge: do not rely on it."
    tables, tariff = list(document.tables), ""
    if pricing.is_tariff(fit):
        sizes = fit.relativities().groupby("term", sort=False).size()
        plots: list[tuple[Callable[..., Any], str]] = [
            (partial(pricing_plots.relativities, fit, term), "")
            for term in sizes.index[sizes > 1][:_MOST_TERM_PLOTS]
        ]
        tariff = _paragraph(
            "A policy's rate is the base rate times one relativity from each term. A numeric "
            "term's relativity is raised to the power of its value. Where an interval includes 1, "
            "the data do not clearly tell that level from the base."
        )
        tariff += _figures(plots) + tables.pop(0).html()
    detail = "".join(table.html() for table in tables)
    _write(path, document, lead, {"Tariff": tariff, "Checks": _checks(fit, data), "Detail": detail})


def write_reserve_report(result: "Reserve", path: FilePath, comparison: Any = None) -> None:
    check_report_target(path)
    document, total = reserves.describe(result, in_full=True), result.total
    amount = reserves.money(total["reserve"])
    lead = (
        f"Future payments on {len(result._origins)} origins are estimated at "
        f"{amount(total['reserve'])}, "
        "undiscounted and with no tail past the last development period. The typical error "
        "of that "
        "figure, its root mean square error of prediction (MSEP), is "
        f"{amount(total['rmsep'])}. Process "
        "error is the chance in the payments themselves; estimation error comes from the "
        "limited data."
    )
    plots: list[tuple[Callable[..., Any], str]] = [
        (
            partial(reserve_plots.development, result),
            "Solid lines are paid; dashed lines are expected.",
        ),
        (
            partial(reserve_plots.residual_map, result),
            "A band of one colour along a diagonal points to a calendar effect, which the "
            "method ignores.",
        ),
        (
            partial(reserve_plots.reserve_distribution, result),
            "Simulated outcomes, with both kinds of error.",
        ),
    ]
    sections = {
        "Results": "".join(table.html() for table in document.tables),
        "Pictures": _figures(plots),
    }
    if comparison is not None:
        others = reserves.comparison(comparison)
        sections["Other methods"] = others.tables[0].html() + others.notes_html()
    if result._triangle is not None:
        given = result.triangle._document()
        legend = " A ? is missing, and a figure in brackets is excluded." * bool(
            np.any(~result.triangle._fitted_cells & result.triangle._past)
        )
        sections["The triangle"] = _paragraph(f"{given.title}.{legend}") + given.tables[0].html()
    _write(path, document, lead, sections)
