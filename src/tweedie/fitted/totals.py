"""What a fit remembers of its rows."""

from dataclasses import dataclass

from tweedie.design.portfolio import Portfolio


@dataclass(frozen=True)
class Totals:
    """The rows that a model was fitted to, in sums that do not depend on their order."""

    rows: int
    claim_rows: int
    exposure: float
    amount: float
    square: float
    claims: float

    @classmethod
    def of(cls, portfolio: Portfolio) -> "Totals":
        survey, exposure = portfolio.survey, float(portfolio.coding.exposure[0])
        return cls(
            survey.rows, survey.claim_rows, exposure, survey.total, survey.square, survey.claims
        )
