"""A penalty on coefficients, and all the algebra that solvers need of it."""

from dataclasses import dataclass, replace
from dataclasses import field as with_default
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tweedie.frames.columns import Mask
from tweedie.solvers.active_set import OnActiveSet, Workspace
from tweedie.solvers.cholesky import Cholesky, Solver
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.diagonalised import Bases, Diagonalised
from tweedie.solvers.lasso import Lasso
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

if TYPE_CHECKING:
    from tweedie_core.fields import Field

Term = tuple[str, ...]


@dataclass(frozen=True)
class Block:
    """The sum of the squared coordinates `axes` @ b of some columns, each times its precision.

    The precisions are `weights` @ `spectra`. Without axes the coordinates are the coefficients,
    and only such a block may lie in a Gram matrix's last one.

    With a `field`, the spectra are 0 and the block is that field's sparse precision at the weights.
    It lies in the last one. Its last weight is one over the range, which is kept within `ranges`.
    """

    columns: slice
    weights: Floats
    spectra: Floats
    axes: Floats | None = None
    term: Term = ()
    estimated: Mask = with_default(default_factory=lambda: np.zeros(1, bool))  # for each weight
    settled: bool = True  # false if the search for those was given up
    basis: Floats | None = None  # see `on`
    kept: Any = None
    ranges: tuple[float, float] = (1.0, 1.0)
    field: "Field | None" = None

    def on(self, free: Mask) -> "Block":
        """Return the block with a `basis`: its free coefficients are that times some coordinates,
        among which its own lie at `places`. Any others have no penalty."""
        if self.axes is None:
            return self
        kept, square = np.flatnonzero(free[self.columns]), np.eye(self.axes.shape[1])
        axes = self.axes[:, kept]
        if len(axes) < kept.size:
            axes = np.vstack([axes, np.linalg.svd(axes)[2][len(axes) :]])
        square[np.ix_(kept, kept)] = np.linalg.inv(axes)
        return replace(self, basis=square, kept=self.columns.start + kept[: len(self.axes)])

    @property
    def places(self) -> Any:
        return self.columns if self.kept is None else self.kept

    @property
    def precisions(self) -> Floats:
        return self.weights @ self.spectra

    def coordinates(self, vectors: Floats) -> Floats:
        return vectors[self.columns] if self.axes is None else self.axes @ vectors[self.columns]


@dataclass(frozen=True)
class Penalty:
    """`factor` times the sum of b' S b / 2 over the blocks, and of any lasso.

    At a factor of 1 the weights are in units of exposure.
    """

    size: int
    blocks: tuple[Block, ...] = ()
    lasso: Lasso | None = None
    factor: float = 1.0
    workspace: Workspace | None = None  # for penalties that differ only in their lasso

    def __bool__(self) -> bool:
        return bool(self.blocks or self.lasso)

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
    def weighted_lasso(self) -> Lasso | None:
        return self.lasso and self.lasso.scaled(self.factor, self.factor)

    @property
    def bases(self) -> Bases:
        return [(block.columns, block.basis) for block in self.blocks if block.basis is not None]

    def precisions(self, estimated: bool = True) -> Floats:
        """Return the diagonal that the blocks are in their own coordinates, with or without the
        estimated weights."""
        diagonal = np.zeros(self.size)
        for block in self.blocks:
            weights = block.weights if estimated else block.weights * ~block.estimated
            diagonal[block.places] += self.factor * weights @ block.spectra
        return diagonal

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

    @cached_property
    def _maps(self) -> list[tuple[slice, Gram]]:
        own = (block for block in self.blocks if block.field)
        return [(b.columns, b.field.at(b.weights).matrix * self.factor) for b in own if b.field]

    def with_maps(self, gram: Gram) -> Gram:
        """Add the blocks that no coordinates make diagonal."""
        for columns, matrix in self._maps:
            gram = gram.plus_map(columns, matrix)
        return gram

    def taken_by_maps(self, selected: Gram) -> float:
        """Return the degrees of freedom that those take away, given the selected inverse."""
        return float(sum(selected.trace_with(columns, [x])[0] for columns, x in self._maps))

    def gradient(self, coefficients: Floats) -> Floats:
        """Return that of the blocks."""
        pull = self._identities * coefficients
        for columns, root in self._roots:
            pull[columns] += root.T @ (root @ coefficients[columns])
        for columns, matrix in self._maps:
            pull[columns] += matrix @ coefficients[columns]
        return pull

    def value(self, coefficients: Floats) -> float:
        squares: Any = sum(np.sum((root @ coefficients[own]) ** 2) for own, root in self._roots)
        squares += sum(np.vdot(coefficients[own], x @ coefficients[own]) for own, x in self._maps)
        value = float(self._identities @ coefficients**2 + squares) / 2
        return value + lasso.value(coefficients) if (lasso := self.weighted_lasso) else value

    def added_to(self, gram: Gram) -> Gram:
        if not self.blocks:
            return gram
        total = self.with_maps(gram).plus_diagonal(self._identities)
        for columns, root in self._roots:
            total.left[columns, columns] += root.T @ root
        return total

    def feasible(self, coefficients: Floats) -> Floats:
        """Return coefficients nearby that are within the bounds."""
        lasso = self.lasso
        return lasso.coordinates.coefficients(lasso.point(coefficients)) if lasso else coefficients

    def solver(self, gram: Gram, free: Mask, damped: bool = True) -> Cholesky | Diagonalised:
        """Return the solver of a Hessian plus the blocks."""
        if not self.blocks:
            return Cholesky.damped(gram, free) if damped else Cholesky(gram, free)
        gram = self.with_maps(gram.turned(self.bases))
        return Diagonalised(gram, free, self.bases, self.precisions(), damped)

    def step(
        self, gram: Gram, free: Mask, gradient: Floats, coefficients: Floats, damped: bool = False
    ) -> tuple[Floats, float, Solver]:
        """Return the Newton step, its squared length in the Hessian, and its solver. The gradient
        includes the blocks, and `gram` does not."""
        if lasso := self.weighted_lasso:
            workspace = self.workspace or Workspace()
            return workspace.step(lasso, (gram, self.added_to), free, gradient, coefficients)
        solver = self.solver(gram, free, damped)
        return (change := -solver.solve(gradient)), -float(gradient.dot(change)), solver

    def _shrinkages(self, inverse: Covariance) -> Floats:
        if not self.blocks:
            return np.zeros(self.size)
        taken = self._identities * inverse.variances()
        for columns, root in self._roots:
            taken[columns.start] += np.sum((root @ inverse.factor[columns]) ** 2)
        for columns, matrix in self._maps:
            taken[columns.start] += inverse.trace_with(columns, matrix)
        return taken

    def shrinkage(self, inverse: Covariance) -> float:
        """Return the degrees of freedom that the blocks take away, given the inverse of the
        penalised information: the trace of its product with S."""
        return float(self._shrinkages(inverse).sum())

    def inverse(self, gram: Gram, free: Mask, coefficients: Floats) -> tuple[Covariance, Floats]:
        """Return the inverse of an information plus the penalty, and degrees of freedom by column,
        whose sum over each term is its own.

        What a lasso holds at 0 has no variance. A monotone curve's flat parts keep theirs.
        """
        if not (lasso := self.weighted_lasso):
            inverse = self.solver(gram, free).inverse()
            return inverse, free - self._shrinkages(inverse)
        given = lasso.coordinates.gram(self.added_to(gram)), free, lasso.point(coefficients)
        own = OnActiveSet(lasso, *given)
        degrees = own.degrees() - self._shrinkages(own.inverse())
        if lasso.is_bound.any():
            own = OnActiveSet(lasso.unbounded(), *given)
        return own.inverse(), degrees
