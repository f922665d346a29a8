"""The synthetic study of Delong, Lindholm and Wüthrich (2021, section 4.2), on simulated policies.

The truth is a Poisson GLM with a frequency near 2% and a gamma GLM with shape 1.5. The GLMs are
given its functional form, and the networks only the raw covariates.
"""

import argparse
import time

import numpy as np
import pandas as pd

import tweedie as tw
from tweedie import neural

SHAPE = 1.5
FREQUENCY = "zone + poly(age, 2) + log(vehicle_age + 1) + power_class + gender"
SEVERITY = "poly(age, 2) + vehicle_age + power_class"
BOTH = f"{FREQUENCY} + vehicle_age"
RAW = "age + gender + zone + power_class + vehicle_age"


def simulate(rows, rng):
    zone = rng.choice(5, rows, p=[0.13, 0.18, 0.2, 0.38, 0.11])
    age = rng.normal(43, 12, rows).clip(18, 70).round()
    vehicle_age = rng.gamma(2, 6, rows).clip(0, 30).round()
    power_class, male = rng.integers(1, 8, rows), rng.random(rows) < 0.85
    exposure, centred = rng.uniform(0.1, 2, rows), (age - 43) / 12
    frequency = np.exp(
        -3.75 + np.array([1.3, 0.8, 0.3, 0, -0.1])[zone] - 0.5 * centred + 0.2 * centred**2
        - 0.5 * np.log(vehicle_age + 1) + 0.1 * (power_class - 4) - 0.3 * ~male
    )  # fmt: skip
    severity = np.exp(10.5 - 0.15 * centred**2 - 0.06 * vehicle_age + 0.05 * (power_class - 4))
    claims = rng.poisson(exposure * frequency)
    columns = {
        "age": age,
        "vehicle_age": vehicle_age,
        "power_class": power_class,
        "exposure": exposure,
    }
    columns |= {"zone": np.array(list("abcde"))[zone], "gender": np.where(male, "m", "f")}
    amount = rng.gamma(claims * SHAPE, severity / SHAPE)
    return pd.DataFrame(
        columns | {"claims": claims, "amount": amount, "truth": exposure * frequency * severity}
    )


def study(seed, rows):
    data, how = simulate(rows, np.random.default_rng(seed)), neural.Training(seed=seed)
    given, joint = {"data": data, "exposure": "exposure"}, {"counts": "claims"}
    models = {
        "Poisson and gamma GLMs": lambda: tw.frequency_severity(
            f"claims ~ {FREQUENCY}", f"amount ~ {SEVERITY}", **given
        ),
        "Tweedie double GLM": lambda: tw.double_glm(
            f"amount ~ {BOTH}", dispersion=f"~ {BOTH}", **given, **joint
        ),
        "Poisson and gamma networks": lambda: neural.frequency_severity(
            f"claims ~ {RAW}", f"amount ~ {RAW}", **given, training=how
        ),
        "Tweedie network": lambda: neural.tweedie(
            f"amount ~ {RAW}", **given, **joint, p=[1.37, 1.4, 1.43], training=how
        ),
    }
    print(
        f"Seed {seed}: {data.claims.sum():,} claims, a frequency of "
        f"{data.claims.sum() / data.exposure.sum():.2%}"
    )
    for name, model in models.items():
        start, fit = time.perf_counter(), model()
        error = (
            np.sqrt(np.mean((fit.predict(data, total=True) - data.truth) ** 2)) / data.truth.mean()
        )
        yield {
            "model": name,
            "seed": seed,
            "p": fit.p,
            "loglik": fit.loglik,
            "RMSE / mean": error,
            "seconds": time.perf_counter() - start,
        }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=250_000)
parser.add_argument("--seeds", type=int, default=3)
options = parser.parse_args()
table = pd.DataFrame([row for seed in range(options.seeds) for row in study(seed, options.rows)])
print(table.round(3).to_string(index=False))
print(table.drop(columns="seed").groupby("model", sort=False).mean().round(3).to_string())
