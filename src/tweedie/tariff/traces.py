"""A few sums of each table, which go into its file, so that edits made there join the record."""

from dataclasses import replace

import numpy as np

from tweedie.tariff.contents import Contents
from tweedie.tariff.plan import CAPPED, ESTIMATED, UNCAPPED, Edit, Plan

# The first figure is in proportion to the total premium, if it is known. Others show any change.
Trace = tuple[float, ...]
_BASE_RATE, _IN_FILE = "the base rate", ", in the file"


def traced(contents: Contents) -> dict[str, Trace]:
    found: dict[str, Trace] = {_BASE_RATE: (contents.base_rate,)}
    found["the loadings"] = (contents.loading,)
    for name, table in contents.named().items():
        sizes = np.nan_to_num(table.relativity)
        limits = np.concatenate([[], *(x.limits for x in table.keys if x.limits is not None)])
        ends = np.abs(limits[np.isfinite(limits)]).sum()
        found[f"the table {name}"] = (table.mean, sizes.sum(), (sizes**2).sum(), ends)
    return found


def _differs(old: Trace, new: Trace) -> bool:
    pairs = zip(old, new, strict=False)
    return any(abs(one - other) > 1e-9 * abs(one) for one, other in pairs)


def _cap_edits(plan: Plan) -> list[Edit]:
    """The record's last word on the cap must be true of the cap that the file has."""
    said = [x.text for x in plan.edits if x.text.startswith(CAPPED) or x.text.endswith(UNCAPPED)]
    last = said[-1].removesuffix(_IN_FILE) if said else UNCAPPED
    if plan.cap is None:
        return [Edit(f"An edit in the file {UNCAPPED}")] * last.startswith(CAPPED)
    text = f"{CAPPED} {plan.cap}"
    return [Edit(text + _IN_FILE)] * (last.split() != text.split())


def with_file_edits(plan: Plan, traces: dict[str, dict[str, Trace]]) -> Plan:
    """`traces` are those of each peril when it was exported. A file may have none."""
    edits, perils = list(plan.edits), dict(plan.perils)
    is_product = not (plan.is_sum or plan.cap)
    for peril, old in traces.items():
        new = traced(plan.perils[peril]) if old else {}
        for item in old | new:
            if item in old and item in new and not _differs(old[item], new[item]):
                continue
            for place, (name, table) in enumerate(perils[peril].named().items()):
                if item == f"the table {name}" and perils[peril].is_modelled:
                    perils[peril] = perils[peril].with_table(place, table.as_selected())
            verb = "Added" if item not in old else "Removed" if item not in new else "Changed"
            before, after = (x.get(item) or (1.0,) for x in (old, new))
            effect = after[0] / before[0] - 1 if before[0] else np.nan
            text = f"{verb} {item}{f' of {peril}' * bool(peril)} in the file"
            if not np.isfinite(effect):
                edits.append(Edit(text))
            elif is_product:
                basis = ESTIMATED if item.startswith("the table") else "on any rows"
                edits.append(Edit(text, float(effect), basis))
            else:
                edits.append(Edit(f"{text}, which moves its rates by about {effect:+.2%}"))
    return replace(plan, perils=perils, edits=(*edits, *_cap_edits(plan)))
