"""What a term's penalty is asked for. Each kind of term that has one supplies its own."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from tweedie_core.arrays import Floats


class Quadratic(NamedTuple):
    """The sum of the squared coordinates `axes` @ b, each times its precision. The precisions are
    the weights times `spectra`. Without axes the coordinates are the coefficients b themselves.

    A weight is NaN if it is to be estimated.
    """

    weights: Floats
    spectra: Floats
    axes: Floats | None = None


class Prior:
    """The penalty that comes with a term. This one is none.

    A term that crosses several kinds takes the prior of the highest `rank`. Its `margins` are the
    kinds that have that prior, each with its knots.
    """

    rank: ClassVar[int] = 0
    models: ClassVar[str] = "glm, double_glm, frequency_severity and lasso"  # which can fit it
    is_tuned: ClassVar[bool] = False  # whether it is a quadratic, whose weights REML can choose
    is_curve: ClassVar[bool] = False  # whether its columns are a basis that spans the constant
    # Whether its levels are drawn from one law, so that one which has no rows still has a rate.
    is_exchangeable: ClassVar[bool] = False
    is_mapped: ClassVar[bool] = False  # whether that law ties near levels together
    is_fused: ClassVar[bool] = False  # whether a lasso penalises the steps between its levels

    def __bool__(self) -> bool:
        return self.rank > 0

    def check(self, name: str, kinds: Sequence[Any]) -> None:
        """Refuse a term that crosses these kinds. A plain column's is None."""

    def quadratic(self, margins: Sequence[tuple[Any, Floats]], cells: int, size: int) -> Quadratic:
        """Return the penalty on a term's `size` columns, whose fastest digit has `cells` values."""
        raise NotImplementedError

    def table(self, rows: Any, knots: Floats, credibility: Floats, sd: float) -> Any:
        """Return a term's rows of the rating table, given one for each level or point."""
        return rows
