"""`place`: a factor whose levels lie on a map, so that near ones have like effects."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tweedie.errors import DataError, check_number
from tweedie.terms.kind import Factor
from tweedie.terms.random_effect import OneVariance

_FORMS = ({"x", "y"}, {"lon", "lat"}, {"neighbours"})


def is_latitude(name: str) -> bool:
    return bool(re.search(r"(?<![a-z])lat(itude)?(?![a-z])", name.lower()))


def is_longitude(name: str) -> bool:
    return bool(re.search(r"(?<![a-z])(lng|lon|long|longitude)(?![a-z])", name.lower()))


class OnMap(OneVariance):
    rank, is_mapped = 5, True

    def check(self, name: str, kinds: Sequence[Any]) -> None:
        own = next(kind for kind in kinds if kind and kind.prior is self)
        if len(kinds) > 1:
            raise DataError(
                f"{own.label} cannot be part of an interaction. Beside it, re() can cross the "
                "place with another factor."
            )
        if (given := own.options.keys() & set(own.beside)) not in _FORMS:
            raise DataError(
                f"{name} needs to know where the places are. Write place(postcode, x, y), "
                "place(postcode, lon=long, lat=lat) or place(postcode, neighbours=borders), with "
                "your own columns."
            )
        if "neighbours" in given:
            return
        one, other = (own.options[x] for x in (("x", "y") if "x" in given else ("lon", "lat")))
        if one == other:
            raise DataError(f"{name} has the same column twice.")
        if "lon" in given and is_latitude(one) and is_longitude(other):
            raise DataError(f"{name} seems to have them swapped. Write lon={other}, lat={one}.")


class Place(Factor):
    name, prior = "place", OnMap()
    beside = ("x", "y", "lon", "lat", "neighbours")
    arguments = (*beside, "range", "missing")

    @property
    def range(self) -> float:
        """The distance over which the field's correlation falls by the factor e, or NaN if that
        is to be estimated."""
        if (given := self.options.get("range")) is None:
            return np.nan
        return check_number(f"range in {self.label}", given, "a positive distance", 1e-100, 1e100)
