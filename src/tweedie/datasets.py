"""Example data: two published triangles and two simulated portfolios."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import check_count
from tweedie.triangles.triangle import Triangle

__all__ = ["lumber", "motor", "swiss_motor", "tariff", "territory"]

MOTOR_FACTORS = {"region": 22, "brand": 11, "age": 12, "area": 6, "cover": 3, "fuel": 2}
MOTOR_NUMERIC = ["bonus", "log_density", "vehicle_age", "log_value"]
MOTOR_TERMS = " + ".join([*MOTOR_FACTORS, *MOTOR_NUMERIC])
MOTOR_POWER, MOTOR_DISPERSION = 1.6, 200.0
TARIFF_FACTORS = ["cover", "fuel", "region", "brand"]
TARIFF_CURVES = ["driver_age", "vehicle_age", "bonus", "power", "value"]
TARIFF_TERMS = " + ".join([*TARIFF_FACTORS, *(f"bs({name}, df=8)" for name in TARIFF_CURVES)])


def _triangle(name: str, **columns: Any) -> Triangle:
    with resources.files("tweedie").joinpath("data", f"{name}.csv").open("rb") as file:
        return Triangle.from_long(pd.read_csv(file), cumulative=False, **columns)


def swiss_motor() -> Triangle:
    """Return the Swiss motor triangle of Wüthrich (2003), with counts and volumes."""
    return _triangle("swiss_motor", counts="claims", exposure="exposure")


def lumber(*, outcome: bool = False) -> Triangle:
    """Return the Lumber triangle (Meyers and Shi 2011), or with `outcome` its whole square."""
    square = _triangle("lumber_square")
    return square if outcome else square.upper()


def motor(rows: int = 1_000_000, seed: int = 0) -> Any:
    """Return simulated motor policies, about 7% with a claim, as a pandas DataFrame.

    The amounts are Tweedie with p = 1.6 and phi = 200. `MOTOR_TERMS` gives 55 coefficients, and
    `postcode` 999 more. `policy` groups five consecutive values of `year`.
    """
    rows = check_count("rows", rows, 1, 10**9)
    effects, rng = np.random.default_rng(2026), np.random.default_rng(seed)
    table: dict[str, Any] = {}
    eta = np.full(rows, np.log(180.0))
    for name, levels in {**MOTOR_FACTORS, "postcode": 1000}.items():
        codes = rng.choice(levels, size=rows, p=effects.dirichlet(np.full(levels, 8.0)))
        table[name] = pd.Categorical.from_codes(codes, [f"{name}{k:03}" for k in range(levels)])
        eta += effects.normal(0, 0.05 if name == "postcode" else 0.2, levels)[codes]
    for name in MOTOR_NUMERIC:
        table[name] = rng.normal(size=rows)
        eta += effects.normal(0, 0.2) * table[name]
    table["policy"], table["year"] = np.divmod(np.arange(rows), 5)
    return pd.DataFrame(table | _outcomes(np.exp(eta), rng))


def _outcomes(mu: Any, rng: np.random.Generator, exposure: Any = None) -> dict[str, Any]:
    p, phi, rows = MOTOR_POWER, MOTOR_DISPERSION, mu.size
    if exposure is None:
        exposure = np.where(rng.random(rows) < 0.4, 1.0, rng.uniform(0.02, 1.0, rows))
    claims = rng.poisson(exposure * mu ** (2 - p) / (phi * (2 - p)))
    amount = rng.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))
    return {"exposure": exposure, "claims": claims, "amount": amount}


def tariff(rows: int = 1_000_000, seed: int = 0) -> Any:
    """Return simulated policies shaped like a real portfolio, as a pandas DataFrame.

    The effects of `driver_age`, `vehicle_age`, `bonus`, `power` and `value` are curves, and those
    columns are skewed and correlated. `postcode` has 2,000 levels of very unequal size, whose
    effects have a standard deviation of 0.15. `noise` and `colour` have no effect. `rate` is the
    true rate, and the amounts are Tweedie with p = 1.6 and phi = 200. `TARIFF_TERMS` holds four
    factors and five splines.
    """
    rows = check_count("rows", rows, 1, 10**9)
    effects, rng = np.random.default_rng(2027), np.random.default_rng(seed)
    table: dict[str, Any] = {}
    eta = np.full(rows, np.log(160.0))
    factors = {"cover": (3, 0.3), "fuel": (2, 0.1), "region": (22, 0.15), "brand": (30, 0.1)}
    for name, (levels, spread) in (factors | {"postcode": (2000, 0.15), "colour": (12, 0)}).items():
        share = effects.lognormal(0, 1.1, levels)
        codes = rng.choice(levels, size=rows, p=share / share.sum())
        table[name] = pd.Categorical.from_codes(codes, [f"{name}{k:04}" for k in range(levels)])
        eta += effects.normal(0, spread, levels)[codes]

    age = np.minimum(18 + rng.gamma(3.5, 8.0, rows), 95).astype(np.int64)
    years = np.minimum(rng.gamma(1.8, 4.0, rows), 40).astype(np.int64)
    bonus = rng.gamma(0.7, 14, rows) + 50 + 45 * np.exp((18 - age) / 7)
    bonus = np.clip(bonus, 50, 230).astype(np.int64)
    power = np.clip(rng.lognormal(4.3, 0.35, rows), 25, 350).astype(np.int64)
    value = 260 * power * np.exp(rng.normal(0, 0.3, rows) - 0.09 * years)
    young, parents = 0.8 * np.exp((18 - age) / 6), 0.15 * np.exp(-(((age - 48) / 6) ** 2))
    eta += young + parents + 0.3 * np.maximum(age - 70, 0) / 25
    wear = -0.4 * (1 - np.exp(-years / 9))
    eta += wear + 0.9 * np.log(bonus / 50) + 0.2 * np.tanh((power - 90) / 40)
    eta += 0.12 * np.log(value / 1e4)
    table |= dict(zip(TARIFF_CURVES, (age, years, bonus, power, value), strict=True))
    rate = np.exp(eta)
    outcomes = _outcomes(rate, rng)
    return pd.DataFrame({**table, "noise": rng.normal(size=rows), **outcomes, "rate": rate})


def _field(where: Any, rng: np.random.Generator) -> Any:
    """Return effects with the covariance 0.25^2 exp(-distance / 20), and 0.05^2 of their own. For a
    map too large for that matrix, the field is a sum of waves from its spectrum."""
    size = len(where)
    if size <= 4000:
        distance = np.linalg.norm(where[:, None] - where, axis=2)
        covariance = 0.25**2 * np.exp(-distance / 20) + 0.05**2 * np.eye(size)
        return np.linalg.cholesky(covariance) @ rng.normal(size=size)
    total = np.zeros(size)
    for _ in range(40):
        waves = rng.normal(size=(2, 50)) / (20 * np.abs(rng.normal(size=50)))
        total += np.cos(where @ waves + rng.uniform(0, 2 * np.pi, 50)).sum(axis=1)
    return 0.25 * total / np.sqrt(1000) + rng.normal(0, 0.05, size)


def territory(rows: int = 1_000_000, seed: int = 0, places: int = 3000) -> Any:
    """Return simulated policies on a map, as a pandas DataFrame.

    The postcodes cluster in 40 towns, and `x` and `y` are their positions in kilometres.
    `place_effect` is a postcode's true effect on the log rate: a field with a standard deviation
    of 0.25 and a range of 20, plus 0.05 of its own. The other columns are as in `tariff`.
    """
    places = check_count("places", places, 2, 10**6)
    table = tariff(rows, seed)[["cover", "driver_age", "bonus", "exposure"]]
    effects, rng = np.random.default_rng(2028), np.random.default_rng([seed, 1])
    towns = effects.uniform(0, 300, (40, 2))
    where = towns[effects.integers(0, 40, places)] + effects.normal(0, 14, (places, 2))
    field, share = _field(where, effects), effects.lognormal(0, 1.1, places)
    codes = rng.choice(places, size=len(table), p=share / share.sum())
    young = 0.8 * np.exp((18 - table["driver_age"]) / 6)
    rate = 160 * np.exp(field[codes] + young) * (table["bonus"] / 50) ** 0.9
    postcode = pd.Categorical.from_codes(codes, [f"postcode{k:05}" for k in range(places)])
    own = {"x": where[codes, 0], "y": where[codes, 1], "place_effect": field[codes]}
    return table.assign(
        postcode=postcode, **own, **_outcomes(rate, rng, table["exposure"]), rate=rate
    )
