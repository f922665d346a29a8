"""A portfolio whose structure is known, for the tests of the search."""

import numpy as np
import pandas as pd

import support
import tweedie as tw

COLUMNS = ["age", "bonus", "zone", "cover", "noise", "colour"]


def book(rows=20_000, seed=0, pair=0.7):
    """The young cost more in zone b alone. `noise` and `colour` have no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "bonus": rng.uniform(50, 150, rows),
            "zone": rng.choice(list("abcd"), rows),
            "cover": rng.choice(["basic", "full"], rows),
            "noise": rng.normal(size=rows),
            "colour": rng.choice(list("uvwxyz"), rows),
            "exposure": rng.uniform(0.2, 1, rows),
        }
    )
    effect = 0.6 * np.exp((18 - data.age) / 15) + 0.8 * np.log(data.bonus / 100)
    effect += data.zone.map({"a": 0, "b": 0.2, "c": -0.3, "d": 0.3}) + 0.3 * (data.cover == "full")
    truth = 100 * np.exp(effect + pair * (data.age < 34) * (data.zone == "b"))
    return with_claims(data, truth, rng)


def with_claims(data, truth, rng=1):
    claims, rate = support.draw(np.random.default_rng(rng), truth, 30 / data.exposure, 1.5)
    return data.assign(truth=truth, claims=claims, amount=rate * data.exposure)


def search(data, response="amount", **options):
    if "columns" not in options:
        options["columns"] = [x for x in data if x not in {"exposure", "truth", "claims", "amount"}]
    return tw.search(response, data, exposure="exposure", progress=False, **options)


def found(fit, kind):
    return [frozenset(columns) for columns in fit.steps["columns"][fit.steps.kind == kind]]


def error(fit, data):
    return np.mean(np.log(fit.predict(data) / data.truth) ** 2) ** 0.5


def refitted(fit, data, **options):
    """Return the ordinary fit of a search's formula."""
    formulas = fit.formula.split("; ")
    function = tw.glm if len(formulas) == 1 else tw.frequency_severity
    return function(*formulas, data, exposure="exposure", **options)
