"""`missing`: whether a number is known. A curve with missing="level" brings it into the model."""

from typing import ClassVar

import numpy as np

from tweedie.frames.columns import Coded, Column, as_numbers
from tweedie.frames.numbers import Numbers
from tweedie.terms.kind import MISSING, Factor
from tweedie_core.arrays import Floats


class Missing(Factor):
    name, reads_numbers = "missing", True
    arguments: ClassVar[tuple[str, ...]] = ()

    @property
    def keeps_missing(self) -> bool:
        return True

    def learn(self, numbers: Numbers) -> Floats:
        return np.zeros(0)

    def levels(self, knots: Floats, values: Column) -> Coded:
        unknown = np.isnan(as_numbers(values, self.label))
        return Coded(unknown.astype(np.int8), ["(known)", MISSING], True)
