"""`Fit.tariff`: a model as lookup tables, checked against it on its rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.design.encoders import Encoder
from tweedie.design.inputs import spread
from tweedie.design.sample import Sample, role_source
from tweedie.design.usage import Usage
from tweedie.errors import (
    DataError,
    check_count,
    check_number,
    counted,
    refitting,
    suggestion,
    warn,
)
from tweedie.estimation.power import critical_value
from tweedie.fitted.record import Record
from tweedie.fitted.relativities import rating_table
from tweedie.formula.expressions import called, parse_python
from tweedie.formula.grammar import Variable
from tweedie.frames.parts import Parts
from tweedie.frames.table import in_memory
from tweedie.tariff.book import Book
from tweedie.tariff.budgets import within_budget
from tweedie.tariff.contents import OFFSET, Contents
from tweedie.tariff.held import HeldPlan
from tweedie.tariff.places import add_new_places, at_listed_sites, unlisted_notes
from tweedie.tariff.plan import ONLY, Plan
from tweedie.tariff.ranges import Range
from tweedie.tariff.tables import CLAIMS, RatingTable
from tweedie.tariff.tabulation import Tabulation
from tweedie.tariff.tariff import Tariff
from tweedie.tariff.term_groups import Group, term_groups
from tweedie.tariff.thin import thin_notes
from tweedie.tariff.zones import MOST_ZONES, zoned
from tweedie_core.arrays import Floats


def _refuse_other_models(fit: Record) -> None:
    reasons = {
        "Only the log link makes the rate a product of factors": fit.link_power != 0,
        "A network's rate is no product of factors": fit.networks,
        "A matrix has no variables to look up": fit.inputs.matrix is not None,
        "The offset was given as numbers, so a tariff could not find it. Name its column": (
            fit.inputs.roles.get("offset") == ""
        ),
    }
    if found := [reason for reason in reasons if reasons[reason]]:
        raise DataError(f"This model cannot be tabulated. {found[0]}.")


def offset_multiplier(fit: Record) -> dict[str, str]:
    if fit.inputs.held or not (text := fit.inputs.roles.get("offset")):
        return {}
    source = role_source(text)
    is_logarithm = called(parse_python(source)) == "log"
    return {OFFSET: source[source.index("(") + 1 : -1] if is_logarithm else f"exp({source})"}


def _rows(fit: Record, data: Any, variables: list[Variable]) -> Sample | None:
    """Return the rows of `data`, or the fit's own, with more variables."""
    exposure = None
    if data is None:
        if not fit.holds_rows or (data := fit.frame) is None:
            return None
        exposure = np.nan_to_num(spread(own := fit.own_rows(), own.weight))
    reader = replace(fit.reader, variables=[*fit.reader.variables, *variables])
    sample = reader.new_rows(data, True, exposure, None)
    if not sample.weight.any():
        raise DataError("The data has no rows with exposure.")
    return sample if sample.weight.all() else sample.take(np.flatnonzero(sample.weight))


def _claims(
    fit: Record, data: Any, variables: list[Variable], sample: Sample | None
) -> Sample | None:
    """Return the rows with a claim: the fit's own, or else those of `data` if it has amounts."""
    reader = replace(fit.reader, variables=variables)
    if fit.holds_rows and fit.frame is not None:
        own = fit.own_rows()
        if data is not None or sample is None:
            sample = reader.new_rows(fit.frame, False, None, 0.0)
        has_claim = np.nan_to_num(spread(own, own.total)) != 0
        return sample.take(
            np.flatnonzero(has_claim if sample.kept is None else has_claim[sample.kept])
        )
    try:
        found = None if data is None else reader.observed_rows(data, 0, invalid="drop")
    except DataError:
        return None
    return found and found.take(found.nonzero)


def _gaps(sample: Sample, rates: Floats, contents: Contents) -> Floats:
    """They are before any loading, and unknown if an edit has brought in another variable."""
    if any(variable.name not in sample.values for variable in contents.reader.variables):
        return np.full(3, np.nan)
    with refitting():
        found = replace(contents, multipliers=contents.variable_multipliers).rates(sample, "base")
    gaps = np.abs(np.divide(found, rates, 1.0 + (found > 0), where=rates > 0) - 1)
    total = (found @ sample.weight) / (rates @ sample.weight) - 1
    return np.array([gaps.max(), np.average(gaps, weights=sample.weight), total])


def _slopes(group: Group) -> Floats | None:
    """Return each part's slope, if the group is a trend in time. It has no end, as a table must."""
    (axis, *others), encoder = group.axes, next(iter(group.axes[0].encoders.values()))
    if (
        others
        or len(axis.encoders) > 1
        or encoder.variable.transform
        or encoder.levels is not None
        or not (axis.expression.is_time and len(axis.expression.columns) == 1)
    ):
        return None
    return np.asarray(group.effects([np.ones(1)])[:, 0])


def _exposures(table: RatingTable, group: Group, sample: Sample | None) -> Floats:
    """Without rows, only a table of one variable has them."""
    if sample is not None:
        rows = table.rows_of(sample.values, "base")
        return np.bincount(rows, sample.weight, table.cells.shape[1]).astype(float)
    (key, *others), axis = table.keys, group.axes[0]
    if not others and axis.spread and key.limits is not None:
        bands = axis.spread.within(
            np.nextafter(key.limits[:-1], np.inf) if key.holds_upper else key.limits[:-1]
        )
        return np.append(bands, [group.parts[0].coding.exposure[0] - bands.sum()] * key.has_missing)
    for part, (name, encoder) in ((p, x) for p in group.parts for x in axis.encoders.items()):
        if not (others or encoder.merged) and (name,) in part.layout.by_term:
            known = np.append(part.coding.exposure[part.layout.span((name,))], 0)
            return np.asarray(known[list(map(encoder.position, key.levels or []))])
    return np.full(table.cells.shape[1], np.nan)


def _completed(
    table: RatingTable, group: Group, sample: Sample | None, claims: Sample | None
) -> RatingTable:
    figures = {"exposure": _exposures(table, group, sample)}
    if claims is not None:
        rows = table.rows_of(claims.values, "base")
        figures[CLAIMS] = np.bincount(rows, minlength=table.cells.shape[1]).astype(float)
    if group.is_random and len(group.axes) == len(group.axes[0].encoders) == 1:
        rated = rating_table(group.parts, 0.95)
        own = rated[rated["term"] == next(iter(group.axes[0].encoders))]
        if len(own) + (others := len(group.axes[0].new) + 1) == table.cells.shape[1]:
            figures["credibility"] = np.pad(own["credibility"], (0, others))
    return table.with_figures(figures)


def _by_column(given: Any, what: str, known: list[str]) -> dict[str, Any]:
    if not isinstance(given := {} if given is None else given, dict):
        raise DataError(f'{what} must map columns to values, as in {{"age": ...}}, not {given!r}.')
    if unknown := [name for name in given if name not in known]:
        hint = suggestion(str(unknown[0]), known) if known else ""
        raise DataError(f"No table of the tariff can take {what} for {unknown[0]!r}. {hint}")
    return given


def _breaks(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, float)
        if values.ndim == 1 and (values[1:] > values[:-1]).all() and not np.isnan(values).any():
            return np.asarray(values[np.isfinite(values)])
    except (TypeError, ValueError):
        pass
    raise DataError(f"The bands of {name!r} must be a rising list of the values where they start.")


def _zones(given: Any, groups: list[Group]) -> dict[int, int]:
    """Return the number of zones for some tables, which are those of one factor."""
    tables = {x.name: k for k, x in enumerate(groups) if len(x.axes) == 1 and not x.axes[0].spread}
    return {
        tables[name]: check_count(f"the zones of {name!r}", count, 1, MOST_ZONES)
        for name, count in _by_column(given, "zones", list(tables)).items()
    }


def _budgets(given: Any, groups: list[Group]) -> dict[int, int]:
    """Return the most rows of some tables. One number is for all that have bands."""
    tables = {x.name: k for k, x in enumerate(groups) if any(axis.spread for axis in x.axes)}
    if given is not None and not isinstance(given, dict):
        size = check_count("rows", given, 1, limits.TARIFF_ROWS)
        return {k: size for k, x in enumerate(groups) if any(axis.spread for axis in x.axes)}
    for name in (x for x in given or () if x not in tables and x in [own.name for own in groups]):
        raise DataError(f"The table {name!r} has no bands to merge. Group its levels by zones=.")
    return {
        tables[name]: check_count(f"the rows of {name!r}", count, 1, limits.TARIFF_ROWS)
        for name, count in _by_column(given, "rows", list(tables)).items()
    }


def _ranges(plans: list[Tabulation]) -> dict[str, Range]:
    """A number in several tables is doubted wherever one of them would doubt it."""
    found: dict[str, Range] = {}
    for name, own in (item for plan in plans for item in plan.ranges.items()):
        known = found.get(name, own)
        found[name] = own._replace(
            is_whole=own.is_whole or known.is_whole, is_listed=own.is_listed or known.is_listed
        )
    return found


def _later_gaps(sample: Sample, rates: Floats, contents: Contents) -> Floats:
    """The rows' offset may since have become tables, or have been removed."""
    own = sample if OFFSET in contents.multipliers else replace(sample, offset=None)
    return _gaps(own, rates, contents)


def _with_held(
    fit: Record, contents: Contents, data: Any, sample: Sample | None, rates: Any
) -> Tariff:
    """Return the tariff of the model's tables and of any that were its offset."""
    plan = Plan({ONLY: contents})
    if isinstance(held := fit.inputs.held, HeldPlan):
        plan = held.times(contents)
        with refitting():
            sample = _rows(fit, data, plan.reader.variables)
    if sample is None:
        return Tariff(plan)
    book = Book.of(fit.frame if data is None else data, sample)
    return Tariff(plan, {ONLY: partial(_later_gaps, sample, rates)}, book)


def _about(fit: Record, level: float, groups: list[Group]) -> Contents:
    """Return the tariff without its tables."""
    totals, roles, parts = fit.totals, fit.inputs.roles, fit.rating_parts
    levels = np.array([part.coefficients[0] for part in parts])
    multipliers, claims = offset_multiplier(fit), ["1"]
    for group in groups:
        if (slopes := _slopes(group)) is not None and (axis := group.axes[0]).spread:
            time = f"({axis.expression.source} - {axis.spread.median!r})"
            multipliers[f"trend in {group.name}"] = f"exp({float(slopes.sum())!r} * {time})"
            claims.append(f"exp({float(slopes[0])!r} * {time})")
            levels += slopes * axis.spread.median
    data = (
        f"{counted(totals.rows, 'row')}, exposure {totals.exposure:,.1f}, amount "
        f"{totals.amount:,.2f}"
    )
    return Contents(
        base_rate=levels.sum(),
        base_frequency=levels[0],
        tables=(),
        multipliers=multipliers,
        count_effect=fit.count_effect,
        claims=" * ".join(claims[1:] or claims),
        roles={name: roles[name] for name in ("response", "exposure", "weights") if name in roles},
        p=fit.p,
        facts={
            "Model": f"{fit.title}, with {100 * level:g}% intervals",
            "Formula": fit.formula,
            "Data": data,
        },
        notes=fit.notes,
    )


def _assembled(about: Contents, plans: list[Tabulation], scale: float) -> Contents:
    """`about` holds the logarithms of the base rate and frequency."""
    built = [plan.table(scale) for plan in plans]
    logs = sum((level for _, level in built), np.array([about.base_rate, about.base_frequency]))
    rate, frequency = np.exp(logs).tolist()
    tables = tuple(table for table, _ in built)
    return replace(about, tables=tables, base_rate=rate, model_rate=rate, base_frequency=frequency)


def tariff(
    fit: Record,
    data: Any,
    tolerance: float,
    bands: Any,
    base: Any,
    level: float,
    zones: Any = None,
    places: Any = None,
    budget: Any = None,
) -> Tariff:
    _refuse_other_models(fit)
    tolerance = check_number("tolerance", tolerance, "a fraction such as 0.005", 1e-7, 1)
    data, parts = in_memory(data), fit.rating_parts
    usage = parts[0].usage
    if data is not None:
        encoders: list[Encoder] = [e for part in parts for e in part.layout.encoders.values()]
        usage = Usage(Parts([rows := _rows(fit, data, [])]), encoders)
    else:
        rows = fit.own_rows() if fit.holds_rows and fit.frame is not None else None
        usage = usage if usage.samples else Usage.joined([part.usage for part in parts])
    groups = term_groups(parts, usage)
    about, groups = _about(fit, level, groups), [x for x in groups if _slopes(x) is None]
    add_new_places(fit, groups, places, data)
    zones, budgets = _zones(zones, groups), _budgets(budget, groups)
    axes = [axis for group in groups for axis in group.axes]
    bands = _by_column(bands, "bands", [axis.expression.text for axis in axes if axis.spread])
    breaks = {name: _breaks(name, given) for name, given in bands.items()}
    base = _by_column(base, "base", [axis.expression.text for axis in axes])
    plans = [
        Tabulation(x, breaks, base, critical_value(level), about.count_effect, rows, k in budgets)
        for k, x in enumerate(groups)
    ]
    roots = sum(np.sqrt(x.variation) for plan in plans for x in plan.profiles.values())
    scale, sample, rates = 1.98 * np.log1p(tolerance) / (roots or 1), None, np.zeros(0)
    with refitting():
        for _ in range(4):
            found = _assembled(about, plans, scale)
            if sample is None and (sample := _rows(fit, data, found.reader.variables)):
                rates = fit.rates(at_listed_sites(sample, groups), "raise")
            worst = np.nanmax([0, found.bound(), _gaps(sample, rates, found)[0] if sample else 0])
            if worst <= tolerance or breaks or any(plan.is_coarse for plan in plans):
                break
            scale *= max(0.9 * tolerance / worst, 0.3)
        else:
            raise DataError(
                f"Tables would be {worst:.2%} from the model for some policies. Raise the "
                "tolerance, or give bands=."
            )
        claims = _claims(fit, data, found.reader.variables, sample)
        tables = tuple(map(partial(_completed, sample=sample, claims=claims), found.tables, groups))
    found = replace(found, tables=tables, ranges=_ranges(plans))
    for place, most in budgets.items():
        found = within_budget(found, place, most, sample)
    for place, count in zones.items():
        found = zoned(found, place, count, sample)
    notes = (*about.notes, *thin_notes(found.tables), *unlisted_notes(groups, found.tables))
    if free := [table.name for table in tables if (table.relativity == 0).any()]:
        text = f"Levels of {', '.join(free)} that had no claims have a relativity of 0."
        notes += (warn(f"{text} Give thin levels a rate with re() or lump() in the formula."),)
    found = replace(found, notes=notes)
    return _with_held(fit, found, data, sample, rates)
