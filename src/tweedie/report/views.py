"""What reports are drawn from: plain values that a result hands over."""

from dataclasses import dataclass, field
from typing import Any

from tweedie.estimation.power import Power
from tweedie.report.document import Document
from tweedie_core.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The axis of a curve. The `levels` of its table stand for these `values` of the column `name`.
    `exposure` lies between `edges`, which are even on the axis."""

    name: str
    levels: Floats
    values: Floats
    is_logarithmic: bool
    edges: Floats
    exposure: Floats


@dataclass(frozen=True, kw_only=True)
class Territory:
    """The places of the column `name` that have a position. `names` are the coordinates'."""

    name: str
    names: list[str]
    is_globe: bool
    coordinates: Floats
    relativities: Floats
    exposure: Floats
    is_zoned: bool = False


@dataclass(frozen=True, kw_only=True)
class Pricing:
    """A pricing model. `loglik`, `aic` and `relativities` are None where it has none."""

    title: str
    formulas: dict[str, str]  # by part
    roles: dict[str, str]  # the text that reads each, or "" for an array
    networks: dict[str, str]
    rows: int
    claim_rows: int
    claims: float
    exposure: float
    amount: float
    link_power: float
    power: Power
    likelihood: str
    facts: dict[str, str]  # particular to the kind of model
    deviance: float
    degrees: float
    loglik: float | None
    aic: float | None
    converged: bool
    has_tests: bool
    notes: tuple[str, ...]
    relativities: Any
    omissions: list[str]  # the multipliers that are not among the relativities
    curves: dict[str, list[Curve]]  # for each term that has any
    territories: dict[str, Territory]  # for each term that has positions
    smooths: Any
    steps: Any  # of the search that chose its terms, or else empty
    coefficients: dict[str, Any]  # a table for each part that is to be shown


@dataclass(frozen=True, kw_only=True)
class Checks:
    """A pricing model against outcomes. A figure that does not exist for them is None."""

    held_out: bool
    rows: int
    actual: float
    expected: float
    lift: Any
    lorenz: tuple[Any, float] | None  # the curve, and its Gini index
    rates: Floats
    residuals: Floats | None  # quantile residuals
    profile: Any
    by_variable: dict[str, Any]  # actual against expected, with the ratio's `stderr`
    drivers: Any  # by term, the `spread` of its effect on the log rate, and its `low` and `high`
    premiums: "Premiums | None"
    notes: list[str]  # on the rows that were checked


@dataclass(frozen=True, kw_only=True)
class Premiums:
    """A pricing model against the current premiums."""

    rows: int
    change: float
    gini: tuple[float, float] | None  # and its standard error
    double_lift: Any
    dislocation: Any
    notes: tuple[str, ...]
    lorenz: Any = None
    by_variable: dict[str, Any] = field(default_factory=dict)
    is_in_sample: bool = False  # whether the model was fitted to these rows


@dataclass(frozen=True, kw_only=True)
class Development:
    """A reserve on its triangle. `square` is cumulative, and forecast past each origin's age."""

    square: Any
    ages: Any
    basis: str
    residuals: Floats
    given: Document
    has_gaps: bool  # whether a past cell is missing or excluded


@dataclass(frozen=True, kw_only=True)
class Reserving:
    """A reserve. The tables are those of its public attributes of the same names."""

    method: str
    total: Any
    by_origin: Any
    by_calendar: Any
    parameters: Any
    scales: Any
    scale: float | None
    scale_name: str | None
    correlation: Any
    facts: dict[str, str]
    notes: tuple[str, ...]
    left_out: str  # of the error
    tail: Any
    link_ratios: Any
    basis: str
    undiscounted: Floats | None  # by calendar period, if there is a discount
    horizon: int | None  # the months of the one-year view, if they are known
    one_year: Any
    one_year_risk: Any
    totals: Floats | None  # a bootstrap's draws
    risk: Any
    failed: int | None
    monte_carlo_error: float | None
    selection: Any


@dataclass(frozen=True, kw_only=True)
class Joint:
    """Lines joined in one distribution. `draws` has a column for each."""

    total: Any
    draws: Floats
    risk: Any
    shares: Any  # each line's tail value at risk `alone`, and its `allocation` of the total's
    correlation: Any
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Book:
    """Several lines. `table` also has those that failed."""

    table: Any
    lines: dict[Any, Reserving]
    joint: Joint | None = None
