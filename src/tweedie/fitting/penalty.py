"""A quadratic penalty on coefficients, and all the algebra that solvers need of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tweedie.design.portfolio import Portfolio
from tweedie.fitting.linear import Covariance
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram


@dataclass(frozen=True)
class Block:
    """`weight` times a symmetric matrix on some columns. None stands for the identity, which
    alone may lie in a Gram matrix's diagonal block."""

    columns: slice
    weight: float
    matrix: Floats | None = None


@dataclass(frozen=True)
class Penalty:
    """b' S b / 2 for `size` coefficients b, where S is the sum of the blocks."""

    size: int
    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, portfolio: Portfolio) -> "Penalty":
        """Return a portfolio's ridges, in units of exposure."""
        layout, ridge = portfolio.coding.layout, portfolio.ridge
        blocks = (Block(b.columns, ridge[b.term]) for b in layout.blocks if b.term in ridge)
        return cls(layout.columns, tuple(blocks))

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def __mul__(self, factor: float) -> "Penalty":
        return replace(
            self, blocks=tuple(replace(b, weight=b.weight * factor) for b in self.blocks)
        )

    @cached_property
    def _identities(self) -> Floats:
        diagonal = np.zeros(self.size)
        for block in self.blocks:
            if block.matrix is None:
                diagonal[block.columns] += block.weight
        return diagonal

    @cached_property
    def _matrices(self) -> list[tuple[slice, Floats]]:
        return [(b.columns, b.weight * b.matrix) for b in self.blocks if b.matrix is not None]

    def gradient(self, coefficients: Floats) -> Floats:
        pull = self._identities * coefficients
        for columns, matrix in self._matrices:
            pull[columns] += matrix @ coefficients[columns]
        return pull

    def value(self, coefficients: Floats) -> float:
        return float(self.gradient(coefficients) @ coefficients) / 2

    def added_to(self, gram: Gram) -> Gram:
        if not self:
            return gram
        total = gram.plus_diagonal(self._identities)
        for columns, matrix in self._matrices:
            total.left[columns, columns] += matrix
        return total

    def shrinkage(self, inverse: Covariance) -> float:
        """Return the degrees of freedom taken away, given the inverse of the penalised
        information: the trace of its product with S."""
        if not self:
            return 0.0
        rest = (np.sum(matrix * inverse.among(columns)) for columns, matrix in self._matrices)
        return float(self._identities @ inverse.variances() + sum(rest))
