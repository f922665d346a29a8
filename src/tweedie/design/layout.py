"""Where a formula's terms sit among the columns of the kernels' matrix.

Every level has a column, the base included. Which of them get a coefficient is a separate
matter, settled in ``coding``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie import limits
from tweedie.design.encoders import Encoder
from tweedie.design.sample import SPARSE
from tweedie.errors import DataError
from tweedie.formula.grammar import Formula
from tweedie.frames.columns import Column, Level, Mask, code_type
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Matrix, Term


@dataclass(frozen=True)
class Block:
    """The columns of one term for one choice of a column from each of its numeric variables."""

    term: tuple[str, ...]
    factors: tuple[str, ...]
    numerics: tuple[tuple[str, int], ...]
    shape: tuple[int, ...]
    first: int

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.size)


def check_size(columns: int, dense: int) -> None:
    if dense > limits.DENSE_COEFFICIENTS or columns * dense > limits.MATRIX_ENTRIES:
        raise DataError(
            f"The model has {columns:,} coefficients, {dense:,} of them outside its largest "
            f"factor. At most {limits.DENSE_COEFFICIENTS:,} may be outside, and the product of the "
            f"two may be at most {limits.MATRIX_ENTRIES:,}. Merge levels, or drop an interaction."
        )


class Layout:
    """A formula with its encoders. Column 0 is the constant; `blocks` are in formula order."""

    def __init__(self, formula: Formula, encoders: Mapping[str, Encoder]) -> None:
        self.formula = formula
        self.encoders = {name: encoders[name] for name in formula.variables}
        self._known = list(encoders)  # a refit uses only some columns of a sparse matrix
        runs: list[tuple[Any, Any, Any, tuple[int, ...]]] = []
        for term in formula.terms:
            factors = tuple(name for name in term if encoders[name].levels is not None)
            shape = tuple(len(self.levels(name)) for name in factors)
            if prod(shape) > limits.LEVELS:
                raise DataError(
                    f"{':'.join(term)} has {prod(shape):,} cells; a term may have "
                    f"{limits.LEVELS:,}."
                )
            widths = {name: encoders[name].width for name in term if name not in factors}
            check_size(*[len(runs) + prod(widths.values())] * 2)
            for choice in product(*map(range, widths.values())):
                runs.append((term, factors, tuple(zip(widths, choice, strict=True)), shape))  # noqa: PERF401

        # The kernels want the numeric columns first, and the largest factor last.
        firsts, self.columns, self.dense = [0] * len(runs), 1, 1
        for k in sorted(range(len(runs)), key=lambda k: (bool(runs[k][1]), prod(runs[k][3]))):
            firsts[k] = self.columns
            self.columns += prod(runs[k][3])
            self.dense = firsts[k] if runs[k][1] else self.columns
        check_size(self.columns, self.dense)
        self.blocks = [Block(*run, first) for run, first in zip(runs, firsts, strict=True)]

    def levels(self, name: str) -> list[Level]:
        return self.encoders[name].levels or []

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """The columns in the order of the formula."""
        spans = (range(block.first, block.first + block.size) for block in self.blocks)
        return np.array([0, *(column for span in spans for column in span)], np.intp)

    def labels(self, block: Block) -> list[list[str]]:
        """Return, for each variable of a block's term, the label of each of its values."""
        chosen = dict(block.numerics)
        return [
            [str(level) for level in self.levels(name)]
            if name in block.factors
            else [str(chosen[name] + 1) if self.encoders[name].variable.transform else ""]
            for name in block.term
        ]

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """Each column's name, such as zone[z1]:age."""
        names = np.full(self.columns, "Intercept", object)
        for block in self.blocks:
            pieces = (
                [f"{name}[{label}]" if label or name in block.factors else name for label in labels]
                for name, labels in zip(block.term, self.labels(block), strict=True)
            )
            names[block.columns] = list(map(":".join, product(*pieces)))
        return names

    def names_of(self, marked: Mask) -> list[str]:
        """Return the names of the marked columns, in the order of the formula."""
        return list(self.names[self.order[marked[self.order]]])

    def codes(self, values: Mapping[str, Column]) -> dict[str, NDArray[Any]]:
        """Return the codes of each factor, with -1 for a level that the fit has not seen."""
        return {
            name: encoder.codes(values[name])
            for name, encoder in self.encoders.items()
            if encoder.levels is not None
        }

    def matrix(
        self,
        rows: int,
        values: Mapping[str, Any],
        codes: Mapping[str, NDArray[Any]],
        present: Mapping[str, Floats] | None = None,
    ) -> Matrix:
        """Return the design. Where a factor's entry in `present` is 0, its terms have no effect."""
        if SPARSE in values:
            used = [k for k, name in enumerate(self._known) if name in self.encoders]
            whole = len(used) == len(self._known)
            return Matrix(rows, [], [], values[SPARSE] if whole else values[SPARSE][:, used])
        bases = {
            name: encoder.columns(values[name])
            for name, encoder in self.encoders.items()
            if encoder.levels is None
        }
        numerics, terms, cells = [], [], {}
        for block in sorted(self.blocks, key=lambda block: block.first):
            factors = [bases[name][k] for name, k in block.numerics]
            factors += [present[name] for name in block.factors if present and name in present]
            with np.errstate(over="ignore"):  # the survey reports it
                value = reduce(np.multiply, factors) if factors else None
            if not block.factors:
                numerics.append(value)
                continue
            if block.factors not in cells:
                cells[block.factors] = _joint_codes(block, codes)
            contiguous = None if value is None else np.ascontiguousarray(value)
            terms.append(Term(cells[block.factors], block.size, contiguous))
        return Matrix(rows, numerics, terms)  # type: ignore[arg-type]


def _joint_codes(block: Block, codes: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    joint = codes[block.factors[0]]
    for name, levels in zip(block.factors[1:], block.shape[1:], strict=True):
        joint = joint.astype(code_type(block.size)) * levels + codes[name]
    return joint
