"""What a fit finds of one linear predictor."""

from dataclasses import dataclass, field

from tweedie.design.coding import Coding
from tweedie.design.layout import Layout
from tweedie.design.usage import Usage
from tweedie.estimation.variance_components import Shrunk
from tweedie.fitted.network import Network
from tweedie.solvers.covariance import Covariance
from tweedie.solvers.penalty import Term
from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Estimates:
    """`coefficients` and `covariance` have an entry for every column, zero where it is not free."""

    coding: Coding
    coefficients: Floats
    covariance: Covariance
    network: Network | None = None  # which makes the columns, if they are learnt features
    terms: dict[Term, Shrunk] = field(default_factory=dict)  # those of s() and re()
    usage: Usage = field(default_factory=Usage)
    shift: Floats | None = None  # what was added to the maximum, so that the premiums are means

    @property
    def maximum(self) -> Floats:
        """The coefficients at which the likelihood and its tests stand."""
        return self.coefficients if self.shift is None else self.coefficients - self.shift

    @property
    def layout(self) -> Layout:
        return self.coding.layout
