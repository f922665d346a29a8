"""The column of places in a frame that also has their coordinates."""

from contextlib import suppress
from dataclasses import replace

from tweedie.errors import DataError, first_few, refitting, warn
from tweedie.selection.catalogue import Catalogue
from tweedie.selection.features import Feature
from tweedie.terms.place import is_latitude, is_longitude

_LEAST_PLACES = 30
_ON_A_PLANE = (("x", "y"), ("easting", "northing"))


def _coordinates(features: list[Feature]) -> tuple[list[Feature], str] | None:
    """Return the two columns that are named as coordinates, and the arguments that they make."""
    numbers = {x.column: x for x in features if x.bands and not x.direction}
    spherical = [[name for name in numbers if test(name)] for test in (is_longitude, is_latitude)]
    found = [(spherical, "lon={}, lat={}")]
    found += [
        ([[x for x in numbers if x.lower() == w] for w in own], "{}, {}") for own in _ON_A_PLANE
    ]
    for (across, up), arguments in found:
        if len(across) == len(up) == 1 and across != up:
            both = [numbers[across[0]], numbers[up[0]]]
            return both, arguments.format(*(feature.main.source for feature in both))
    return None


def with_places(
    features: list[Feature], catalogue: Catalogue, given: set[str]
) -> tuple[list[Feature], list[str]]:
    """Put on the map the coarsest column whose levels each have one position. It then stands for
    the coordinates too. The `given` columns have terms already. Return any notes too."""
    free = [feature for feature in features if feature.column not in given]
    if (found := _coordinates(free)) is None:
        return features, []
    own = (x for x in free if x not in found[0] and not x.direction)
    listed = [(x.values, x) for x in own if x.values and x.values.size >= _LEAST_PLACES]
    if listed and (gaps := [x.column for x in found[0] if x.main.has_missing]):
        return features, [warn(f"The search made no map, as some rows have no {first_few(gaps)}.")]
    for axis, feature in sorted(listed, key=lambda item: item[0].size):
        missing = ', missing="level"' * axis.has_missing
        term = f"place({axis.source}, {found[1]}{missing})"
        with suppress(DataError), refitting():
            catalogue.encoders([catalogue.formula(term)])
            placed = replace(feature, bands=None, place=term)
            return [placed if x is feature else x for x in features if x not in found[0]], []
    return features, []
