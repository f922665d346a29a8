"""A tariff in a few lines: its base, its distance from the model, its tables and its edits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tweedie.frames.columns import looks_numeric
from tweedie.report.document import Document, Table, number
from tweedie.tariff.contents import Contents
from tweedie.tariff.plan import ONLY, Plan


def _distance(largest: float, mean: float, total: float, bound: float) -> str:
    measured = f"at most {largest:.2%} on its rows, {mean:.2%} on average, {total:+.3%} in total"
    found = [measured] * bool(np.isfinite(largest))
    found += [f"at most {bound:.2%} for any policy in the fitted ranges"] * bool(np.isfinite(bound))
    return "; ".join(found)


def _with_facts(contents: Contents, errors: list[float]) -> Contents:
    tables = contents.tables
    facts = {k: x for k, x in contents.facts.items() if k not in {"Base policy", "From the model"}}
    if tables and all(x.base is not None and x.relativity[x.base] == 1 for x in tables):
        pairs = (x for t in tables for x in zip(t.keys, t.cells[:, t.base_row], strict=True))
        facts["Base policy"] = "; ".join({k.name: k.label(code) for k, code in pairs}.values())
    facts |= {"From the model": text} if (text := _distance(*errors)) else {}
    return replace(contents, facts=facts)


def with_facts(plan: Plan, errors: dict[str, list[float]]) -> Plan:
    return plan.with_perils({k: _with_facts(x, errors[k]) for k, x in plan.perils.items()})


def edits_table(plan: Plan) -> Table:
    rows = [(f"{k + 1}. {x.text}", x.basis, x.effect) for k, x in enumerate(plan.edits)]
    frame = pd.DataFrame(rows, columns=["Edit", "Measured", "Effect on the total"])
    formats = {
        "Effect on the total": lambda x: f"{round(x, 4) + 0.0:+.2%}" if x == x else "unknown"
    }
    return Table.of("Edits", frame, 2, formats)


def _multipliers(formulas: dict[str, str]) -> dict[str, str]:
    return {
        f"Times the {name}": f"{float(x):.7g}" if looks_numeric(x) else x
        for name, x in formulas.items()
    }


def peril_facts(contents: Contents) -> dict[str, str]:
    facts = {"Base rate": number(contents.base_rate, 6)} | contents.facts
    return facts | _multipliers(contents.formulas())


def document(plan: Plan) -> Document:
    if plan.is_sum:
        rates = (f"{name} {number(x.base_rate, 6)}" for name, x in plan.perils.items())
        facts = {"Base rates": ", ".join(rates)}
        facts |= _multipliers(plan.multipliers)
    else:
        facts = peril_facts(plan.perils[ONLY])
    facts |= {"Cap": f"each rate is {plan.cap}"} if plan.cap else {}
    rows = [
        (name, x.relativity.size, np.nanmin(x.relativity), np.nanmax(x.relativity))
        for name, x in plan.tables.items()
    ]
    frame = pd.DataFrame(rows, columns=["Table", "Rows", "Lowest", "Highest"])
    tables = [Table.of("Tables", frame, 1, {"Rows": "{:,}".format}), edits_table(plan)]
    title = f"Tariff of {len(plan.perils)} perils" if len(plan.perils) > 1 else "Tariff"
    return Document(title, facts, [x for x in tables if x.rows], list(plan.notes))
