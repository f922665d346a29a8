"""Rows in a tariff for places that the fit has not seen. A table has no map to rate them from."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design.encoders import Encoder, natural_order
from tweedie.design.inputs import Inputs
from tweedie.design.sample import Sample
from tweedie.errors import DataError, counted, first_few, refitting, warn
from tweedie.fitted.new_places import doubt_sites, sites_of
from tweedie.fitted.record import Record
from tweedie.frames.columns import factorise
from tweedie.frames.levels import canonical
from tweedie.frames.table import in_memory
from tweedie.tariff.tables import Key, RatingTable
from tweedie.tariff.term_groups import Axis, Group
from tweedie.terms.kind import MISSING, OTHER


def _mapped(axis: Axis) -> list[Encoder]:
    return [encoder for encoder in axis.encoders.values() if encoder.map]


def _add(axis: Axis, sample: Sample) -> None:
    """A new place lies at the site that most of its rows have."""
    encoders = _mapped(axis)
    column = factorise(sample.values[encoders[0].variable.name])
    rows = np.flatnonzero(np.all([x.codes(column) < 0 for x in axis.encoders.values()], axis=0))
    names = canonical([*axis.new, *(column.levels[k] for k in np.unique(column.codes[rows]))])
    taken = {OTHER, MISSING, *map(names.get, axis.new)}
    sites = pd.DataFrame({k: sites_of(x, sample, rows)[0] for k, x in enumerate(encoders)})
    keys = ["place", *sites.columns]
    sites = sites.assign(place=column.codes[rows], row=rows)[(sites >= 0).all(axis=1)]
    sites = sites.groupby(keys)["row"].agg(["size", "first"]).sort_values("size", kind="stable")
    places = [names[column.levels[k]] for k in sites.index.get_level_values("place")]
    found = dict(zip(places, sites["first"], strict=True))
    chosen = sorted(found.keys() - taken, key=natural_order)
    if several := [repr(x) for x, count in Counter(places).items() if count > 1 and x not in taken]:
        warn(
            f"The rows of {counted(len(several), 'new place')} in {axis.expression.text} differ on "
            f"where it is, so the tariff and its error go by what most say: {first_few(several)}."
        )
    for key in (key for encoder in encoders for key in encoder.variable.beside if chosen):
        own = factorise(sample.values[key][np.array([found[level] for level in chosen])])
        for level, code in zip(chosen, own.codes, strict=True):
            axis.new.setdefault(level, {})[key] = own.levels[code]


def at_listed_sites(sample: Sample, groups: list[Group]) -> Sample:
    """Return the rows with each new place where the tariff has it."""
    values = dict(sample.values)
    for axis in (axis for group in groups for axis in group.axes if axis.new):
        codes = Key(axis.expression.text, axis.levels).codes(values[_mapped(axis)[0].variable.name])
        values |= axis.beside(codes)
    return replace(sample, values=values)


def add_new_places(fit: Record, groups: list[Group], places: Any, data: Any) -> None:
    """Give each axis on a map the new places of two frames. The first must say where they are."""
    axes = [axis for group in groups for axis in group.axes if _mapped(axis)]
    if places is not None and not axes:
        raise DataError("places= is for a model with a place() term.")
    variables = [encoder.variable for axis in axes for encoder in _mapped(axis)]
    reader = replace(fit.reader, inputs=Inputs({}), variables=variables)
    if places is not None:
        sample = reader.new_rows(in_memory(places), False, None, None)
        for encoder in (encoder for axis in axes for encoder in _mapped(axis)):
            beside = encoder.variable.beside
            if lacking := [own.text for key, own in beside.items() if key not in sample.values]:
                raise DataError(f"places= needs {lacking[0]!r}, to put its places on the map.")
            doubt_sites(encoder, sample)
        for axis in axes:
            _add(axis, sample)
    if data is not None and axes:
        with refitting():  # these rows are read again, and any fault is told then
            sample = reader.new_rows(data, False, None, None)
        for axis in axes:
            _add(axis, sample)


def unlisted_notes(groups: list[Group], tables: tuple[RatingTable, ...]) -> list[str]:
    return [
        f"A {table.name} that its table does not list gets the rate of {OTHER}. The model rates it "
        f"from its neighbours, which range from {np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f} "
        "times that, so the stated error does not hold for it. To list more, give places=."
        for group, table in zip(groups, tables, strict=True)
        if group.is_random and _mapped(group.axes[0]) and table.reach is not None
        for ratios in [table.reach / table.relativity[-1]]
    ]
