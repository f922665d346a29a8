"""A fit's place() terms as the plain values that a map is drawn from."""

from typing import Any

import numpy as np

from tweedie.design.encoders import Encoder
from tweedie.errors import DataError
from tweedie.fitted.record import Record
from tweedie.frames.columns import read_column
from tweedie.frames.table import Table, in_memory
from tweedie.report import views
from tweedie.tariff import deployment
from tweedie.tariff.tables import ZONE
from tweedie.terms.maps import Positions, coordinates_of
from tweedie.terms.place import is_latitude, is_longitude


def _mapped(fit: Record) -> dict[str, Encoder]:
    """Return the rate's place() terms."""
    return {n: e for part in fit.rating_parts for n, e in part.layout.encoders.items() if e.map}


def _territory(encoder: Encoder, atlas: Positions, rows: Any, is_zoned: bool) -> views.Territory:
    """`rows` has one for each of the encoder's levels."""
    return views.Territory(
        name=encoder.variable.expression.text,
        names=atlas.names,
        is_globe=atlas.is_globe,
        coordinates=atlas.coordinates[atlas.known],
        relativities=rows["relativity"].to_numpy()[atlas.known],
        exposure=rows["exposure"].to_numpy()[atlas.known],
        is_zoned=is_zoned,
    )


def _given_positions(encoder: Encoder, positions: Any) -> Positions:
    table = Table(in_memory(positions))
    if len(names := list(map(str, table.names))) != 3:
        raise DataError("positions= needs three columns: the place, then its x and its y.")
    places, *columns = (read_column(table.native(name), name) for name in names)
    is_globe, codes = is_longitude(names[1]) and is_latitude(names[2]), encoder.codes(places)
    coordinates = np.full((len(encoder.levels or []), 2), np.nan)
    coordinates[codes[codes >= 0]] = coordinates_of(columns, names[1:], is_globe)[codes >= 0]
    if np.isnan(coordinates).all():
        raise DataError(f"positions= has none of the places of {encoder.variable.name}.")
    return Positions((), coordinates, names[1:], is_globe)


def territory(fit: Record, term: str | None, zones: int | None, positions: Any) -> views.Territory:
    """Return a place() term, which is named as it is written or by its column."""
    mapped = _mapped(fit)
    found = [e for name, e in mapped.items() if term in {None, name, e.variable.expression.text}]
    if len(found) != 1:
        raise DataError(
            f"Name one term of the model: {', '.join(mapped)}."
            if mapped
            else "The model's rate has no place() term."
        )
    (encoder,), column = found, found[0].variable.expression.text
    atlas = encoder.map if positions is None else _given_positions(encoder, positions)
    if not isinstance(atlas, Positions):
        raise DataError(f"{encoder.variable.name} has no coordinates to draw. Give positions=.")
    if zones is None:
        rows = (table := fit.relativities())[table["term"] == encoder.variable.name]
    else:
        tables = deployment.tariff(fit, None, 0.005, None, None, 0.95, {column: zones}).tables
        rows = next(x for x in tables.values() if ZONE in x)
        rows = rows.set_index(rows.columns[0]).loc[encoder.levels]
    return _territory(encoder, atlas, rows, zones is not None)


def territories(fit: Record, table: Any) -> dict[str, views.Territory]:
    """Return each term that has positions, given the rating table."""
    return {
        name: _territory(encoder, encoder.map, table[table["term"] == name], False)
        for name, encoder in _mapped(fit).items()
        if isinstance(encoder.map, Positions)
    }
