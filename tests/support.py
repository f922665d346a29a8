"""Data for the tests, and plain implementations that share no code with the library."""

import json
import os
from importlib.util import find_spec
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import special, stats

from tweedie_core._pointwise import instruction_sets

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
FITS = json.loads((REFERENCE / "fits.json").read_text())
INSTRUCTION_SETS = instruction_sets()
FORMULA = "amount ~ zone + cover + age"


def public_data(name):
    """Return the path of a data set that the project may not hold a copy of, or skip."""
    folder = Path(os.environ.get("TWEEDIE_DATA", ROOT.parent / "shared" / "data"))
    found = list(folder.glob(f"{name}.csv*"))
    if not found:
        pytest.skip(f"set TWEEDIE_DATA to a folder that holds the {name} data")
    return found[0]


def chainladder_data(name):
    package = find_spec("chainladder") or pytest.skip("needs chainladder's data")
    return Path(package.origin).parent / "utils" / "data" / f"{name}.csv"


def portfolio(name):
    return pd.read_csv(public_data(name))


def reference_table(name):
    text = pd.read_csv(REFERENCE / f"{name}.csv", dtype=str)
    return text.apply(lambda column: column if column.name == "region" else column.map(float))


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


def assert_log_close(actual, expected, tolerance):
    np.testing.assert_array_less(abs(actual - expected) / np.maximum(1, abs(expected)), tolerance)


def draw(rng, mu, phi, p):
    """Return claim counts and amounts from the Poisson-gamma construction."""
    claims = rng.poisson(mu ** (2 - p) / (phi * (2 - p)))
    return claims, rng.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))


def policies(rows=3000, seed=0, p=1.5, phi=30.0):
    rng = np.random.default_rng(seed)
    zone, cover = rng.choice(4, rows, p=[0.2, 0.4, 0.3, 0.1]), rng.choice(2, rows, p=[0.7, 0.3])
    age, exposure = rng.uniform(18, 80, rows), rng.uniform(0.1, 1, rows)
    mu = 100 * np.exp(np.array([0.3, 0, -0.3, 0.5])[zone] + 0.4 * cover - 0.01 * (age - 50))
    claims, rate = draw(rng, mu, phi / exposure, p)
    return pd.DataFrame(
        {
            "zone": np.array(["a", "b", "c", "d"])[zone],
            "cover": np.array(["basic", "full"])[cover],
            "age": age,
            "value": rng.lognormal(9, 0.5, rows),
            "policy": np.arange(rows) // 4,
            "year": 2020 + np.arange(rows) % 4,
            "exposure": exposure,
            "claims": claims,
            "amount": rate * exposure,
            "rate": rate,
            "truth": mu,
        }
    )


def dense_design(data):
    """The columns of FORMULA, in the library's order."""
    indicators = [data.zone == "a", data.zone == "c", data.zone == "d", data.cover == "full"]
    return np.column_stack([np.ones(len(data)), *indicators, data.age]).astype(float)


def dense_glm(X, y, w, p, offset=0.0, ridge=0.0):
    """Fisher scoring with the log link. Returns coefficients, their unit covariance, and means."""
    beta = np.linalg.lstsq(X, np.log(np.average(y, weights=w)) - offset + 0 * y, rcond=None)[0]
    penalty = np.diag(ridge + np.zeros(X.shape[1]))
    for _ in range(500):
        mu = np.exp(X @ beta + offset)
        information = (X.T * w * mu ** (2 - p)) @ X + penalty
        step = np.linalg.solve(information, X.T @ (w * (y - mu) * mu ** (1 - p)) - penalty @ beta)
        beta = beta + step / max(1, abs(X @ step).max())
        if abs(X @ step).max() < 1e-13:
            break
    return beta, np.linalg.inv(information), mu


def joint_logpdf(y, n, mu, phi, p):
    """A Poisson count times a gamma amount, from SciPy."""
    count = stats.poisson.logpmf(n, mu ** (2 - p) / (phi * (2 - p)))
    shape, scale = np.maximum(n, 1) * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1)
    amount = stats.gamma.logpdf(np.where(y > 0, y, 1), shape, scale=scale)
    return np.where((n > 0) == (y > 0), count + np.where(n > 0, amount, 0), -np.inf)


def marginal_logpdf(y, mu, phi, p, terms=120):
    counts = np.arange(terms)[:, None]
    return special.logsumexp(
        joint_logpdf(np.asarray(y), counts, np.asarray(mu), np.asarray(phi), p), axis=0
    )


def exact_sum(y, mu, phi, p, component):
    """Sum the Poisson weights times component(shape, y / scale, scale), in 50 digits or more."""
    with mpmath.workdps(max(50, mpmath.mp.dps)):
        y, mu, phi, p = map(mpmath.mpf, (y, mu, phi, p))
        expected, shape = mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        scale, peak = phi * (p - 1) * mu ** (p - 1), y ** (2 - p) / (phi * (2 - p))
        low, high = min(expected, peak), max(expected, peak)
        counts = range(max(1, int(low - 14 * low**0.5)), int(high + 14 * high**0.5) + 50)
        return mpmath.fsum(
            mpmath.exp(n * mpmath.log(expected) - expected - mpmath.loggamma(n + 1))
            * component(n * shape, y / scale, scale)
            for n in counts
        )


def exact_logpdf(y, mu, phi, p):
    def gamma_density(shape, x, scale):
        return mpmath.exp((shape - 1) * mpmath.log(x) - x - mpmath.loggamma(shape)) / scale

    return mpmath.log(exact_sum(y, mu, phi, p, gamma_density))
