"""Example data: two published triangles and a simulated portfolio."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import check_count
from tweedie.triangles.triangle import Triangle

__all__ = ["lumber", "motor", "swiss_motor"]

MOTOR_FACTORS = {"region": 22, "brand": 11, "age": 12, "area": 6, "cover": 3, "fuel": 2}
MOTOR_NUMERIC = ["bonus", "log_density", "vehicle_age", "log_value"]
MOTOR_TERMS = " + ".join([*MOTOR_FACTORS, *MOTOR_NUMERIC])
MOTOR_POWER, MOTOR_DISPERSION = 1.6, 200.0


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
    mu, p, phi = np.exp(eta), MOTOR_POWER, MOTOR_DISPERSION
    exposure = np.where(rng.random(rows) < 0.4, 1.0, rng.uniform(0.02, 1.0, rows))
    claims = rng.poisson(exposure * mu ** (2 - p) / (phi * (2 - p)))
    amount = rng.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))
    table["policy"], table["year"] = np.divmod(np.arange(rows), 5)
    return pd.DataFrame({**table, "exposure": exposure, "claims": claims, "amount": amount})
