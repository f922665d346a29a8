"""A penalty on coefficients, and all the algebra that solvers need of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tweedie.frames.columns import Mask
from tweedie.solvers.active_set import Face, Kink, Kinks, Programme
from tweedie.solvers.cholesky import Cholesky, Covariance, Solver
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

Term = tuple[str, ...]


@dataclass(frozen=True)
class Block:
    """The sum of the squared coordinates `axes` @ b of some columns, each times its precision.

    The precisions are `weights` @ `spectra`. Without axes the coordinates are the coefficients,
    and only such a block may lie in a Gram matrix's last one.
    """

    columns: slice
    weights: Floats
    spectra: Floats
    axes: Floats | None = None
    term: Term = ()
    estimated: Mask = field(default_factory=lambda: np.zeros(1, bool))  # for each weight
    settled: bool = True  # false if the search for those was given up

    @property
    def precisions(self) -> Floats:
        return self.weights @ self.spectra

    def coordinates(self, vectors: Floats) -> Floats:
        return vectors[self.columns] if self.axes is None else self.axes @ vectors[self.columns]

    def pushed(self, vectors: Floats) -> Floats:
        """Apply the transpose of `coordinates`."""
        return vectors if self.axes is None else self.axes.T @ vectors


@dataclass(frozen=True)
class Penalty:
    """`factor` times the sum of b' S b / 2 over the blocks, and of the kinks.

    At a factor of 1 the weights are in units of exposure.
    """

    size: int
    blocks: tuple[Block, ...] = ()
    kinks: tuple[Kink, ...] = ()
    factor: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.blocks or self.kinks)

    def __mul__(self, factor: float) -> "Penalty":
        return replace(self, factor=self.factor * factor)

    @property
    def is_estimated(self) -> bool:
        return any(block.estimated.any() for block in self.blocks)

    @property
    def settled(self) -> bool:
        return all(block.settled for block in self.blocks)

    def marked(self, settled: bool) -> "Penalty":
        """Return the penalty with a record of whether its estimated weights came to rest."""
        if settled and self.settled:
            return self
        blocks = (replace(b, settled=settled or not b.estimated.any()) for b in self.blocks)
        return replace(self, blocks=tuple(blocks))

    @property
    def weights(self) -> dict[Term, list[float]]:
        """Those of the s() and re() terms."""
        return {block.term: block.weights.tolist() for block in self.blocks if block.term}

    def starting_at(self, known: dict[Term, list[float]]) -> "Penalty":
        """Return the penalty whose estimated weights begin at these, for the terms given."""
        blocks = (
            replace(b, weights=np.where(b.estimated, known.get(b.term, b.weights), b.weights))
            for b in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    @cached_property
    def corners(self) -> Kinks:
        return Kinks(self.size, self.kinks, self.factor)

    @cached_property
    def _identities(self) -> Floats:
        diagonal = np.zeros(self.size)
        for block in self.blocks:
            if block.axes is None:
                diagonal[block.columns] += self.factor * block.precisions
        return diagonal

    @cached_property
    def _roots(self) -> list[tuple[slice, Floats]]:
        """A heavy weight would magnify the rounding of S b, but not that of R'(R b)."""
        turned = (block for block in self.blocks if block.axes is not None)
        return [(b.columns, np.sqrt(self.factor * b.precisions)[:, None] * b.axes) for b in turned]

    def gradient(self, coefficients: Floats) -> Floats:
        """Return that of the blocks."""
        pull = self._identities * coefficients
        for columns, root in self._roots:
            pull[columns] += root.T @ (root @ coefficients[columns])
        return pull

    def value(self, coefficients: Floats) -> float:
        squares = sum(np.sum((root @ coefficients[columns]) ** 2) for columns, root in self._roots)
        value = float(self._identities @ coefficients**2 + squares) / 2
        return value + self.corners.value(coefficients) if self.kinks else value

    def added_to(self, gram: Gram) -> Gram:
        if not self.blocks:
            return gram
        total = gram.plus_diagonal(self._identities)
        for columns, root in self._roots:
            total.left[columns, columns] += root.T @ root
        return total

    def feasible(self, coefficients: Floats) -> Floats:
        """Return coefficients nearby that are within the bounds."""
        corners = self.corners if self.kinks else None
        return corners.coefficients(corners.coordinates(coefficients)) if corners else coefficients

    def step(
        self, gram: Gram, free: Mask, gradient: Floats, coefficients: Floats, damped: bool = False
    ) -> tuple[Floats, Solver]:
        """Return the Newton step and its solver. The Hessian and gradient include the blocks."""
        if self.kinks:
            best, face = Programme(self.corners, gram, free, gradient, coefficients).solve()
            return best - coefficients, face
        solver = Cholesky.damped(gram, free) if damped else Cholesky(gram, free)
        return -solver.solve(gradient), solver

    def _shrinkages(self, inverse: Covariance) -> Floats:
        taken = self._identities * inverse.variances() if self.blocks else np.zeros(self.size)
        for columns, root in self._roots:
            taken[columns.start] += np.sum((root @ inverse.factor[columns]) ** 2)
        return taken

    def shrinkage(self, inverse: Covariance) -> float:
        """Return the degrees of freedom that the blocks take away, given the inverse of the
        penalised information: the trace of its product with S."""
        return float(self._shrinkages(inverse).sum())

    def inverse(self, gram: Gram, free: Mask, coefficients: Floats) -> tuple[Covariance, Floats]:
        """Return the inverse of a penalised information, and degrees of freedom by column, whose
        sum over each term is its own.

        What a lasso holds at 0 has no variance. A monotone curve's flat parts keep theirs.
        """
        if not self.kinks:
            inverse = Cholesky.damped(gram, free).inverse()
            return inverse, free - self._shrinkages(inverse)

        def face(corners: Kinks) -> Face:
            return Face(corners, corners.gram(gram), free, corners.coordinates(coefficients))

        own = face(self.corners)
        degrees = own.degrees() - self._shrinkages(own.inverse())
        unbounded = tuple(kink for kink in self.kinks if kink.kind != "bound")
        if len(unbounded) < len(self.kinks):
            own = face(Kinks(self.size, unbounded, self.factor))
        return own.inverse(), degrees
