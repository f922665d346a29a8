"""Errors on the tables from 256-bit arithmetic, ours beside R's."""

from pathlib import Path

import numpy as np
import pandas as pd

import r
import tweedie as tw
from harness import Unavailable

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
R_CALLS = {
    "logpdf": {
        "tweedie": "log(dtweedie(y, mu = mu, phi = phi, power = p))",
        "mgcv": "ldTweedie(y, mu, p, phi)[1]",
    },
    "logcdf": {"tweedie": "log(ptweedie(y, mu = mu, phi = phi, power = p))"},
    "logsf": {"tweedie": "log1p(-ptweedie(y, mu = mu, phi = phi, power = p))"},
}


def _row(label, name, values, exact):
    error = np.abs(values - exact) / np.maximum(1, np.abs(exact))
    finite = error[np.isfinite(error)]
    worst = f"{finite.max():.0e}" if finite.size else "-"
    print(
        f"  {label:22}{name:12}worst {worst:>6}, not finite {error.size - finite.size:3} of "
        f"{error.size}",
        flush=True,
    )


def report():
    print("\nError, over max(1, |value|)")
    for file, function in (("density", "logpdf"), ("tails", "logcdf"), ("tails", "logsf")):
        text = pd.read_csv(REFERENCE / f"{file}.csv", dtype=str)
        table = text.drop(columns="region", errors="ignore").map(float)
        for region, rows in table.groupby(text.get("region", lambda _: ""), sort=False):
            label, law = f"{function} {region}", tw.Tweedie(rows.mu, rows.phi, rows.p)
            _row(label, "ours", getattr(law, function)(rows.y), rows[function].to_numpy())
            for package, call in R_CALLS[function].items():
                try:
                    _row("", f"R {package}", r.each(package, call, rows), rows[function].to_numpy())
                except Unavailable as reason:
                    print(f"  {'':22}R {package} not run: {reason}")
