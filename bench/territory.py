"""place() against re() and against kriging with the true covariance: error, time and memory.

Give the path of beMTPL97 from CASdatasets, as a CSV file, for its held-out deviance too.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import harness
import tweedie as tw

P, DISPERSION = 1.6, 200.0
OTHERS = "amount ~ cover + s(driver_age) + log(bonus)"
TERMS = ["re(postcode)", "place(postcode, x, y)", "place(postcode, neighbours=borders)"]


def with_borders(data, x, y):
    """Add each postcode's neighbours, which are those of a triangulation."""
    places = data.groupby("postcode", observed=True)[[x, y]].first()
    starts, near = Delaunay(places.to_numpy()).vertex_neighbor_vertices
    lists = [";".join(map(str, places.index[own])) for own in np.split(near, starts[1:-1])]
    return data.assign(
        borders=data["postcode"].map(pd.Series(lists, places.index)).astype("category")
    )


def error(rates, data):
    return np.mean(np.log(rates / data["rate"]) ** 2) ** 0.5


def kriged(data):
    """Return the rates at the mode of the places' effects, with all else known."""
    codes, places = pd.factorize(data["postcode"])
    where = data.groupby(codes)[["x", "y"]].first().to_numpy()
    distance = np.linalg.norm(where[:, None] - where, axis=2)
    precision = np.linalg.inv(0.25**2 * np.exp(-distance / 20) + 0.05**2 * np.eye(len(places)))
    known, effects = data["rate"] / np.exp(data["place_effect"]), np.zeros(len(places))
    expected = np.bincount(codes, data["exposure"] * known ** (2 - P)) / DISPERSION
    actual = np.bincount(codes, data["amount"] * known ** (1 - P)) / DISPERSION
    for _ in range(6):
        up, down = expected * np.exp((2 - P) * effects), actual * np.exp((1 - P) * effects)
        curvature = np.diag((2 - P) * up + (P - 1) * down)
        effects += np.linalg.solve(precision + curvature, down - up - precision @ effects)
    return known * np.exp(effects[codes])


def simulated(rows, places):
    data = with_borders(tw.datasets.territory(rows, places=places), "x", "y")
    print(f"\n{places:,} places, {rows:,} rows: error of the log rate, time, and memory")
    first = None
    for term in TERMS:
        work = partial(tw.glm, f"{OTHERS} + {term}", data, exposure="exposure", p=P, progress=False)
        fit, seconds, peak = harness.measure(work)
        first = first or seconds
        print(
            f"  {term:38}{error(fit.predict(), data):.4f}  {harness.duration(seconds):>9}  "
            f"{seconds / first:5.1f} times  {peak:5.0f} MB"
        )
    if places <= 4000:
        print(f"  {'kriging with all else known':38}{error(kriged(data), data):.4f}")


def belgium(path):
    """Print each term's fall in held-out deviance, with its standard error over the policies."""
    data = with_borders(pd.read_csv(path), "long", "lat")
    data["capped"] = data["amount"].clip(upper=data["amount"][data["amount"] > 0].quantile(0.995))
    folds = np.random.default_rng(0).integers(5, size=len(data))
    others = "coverage + fuel + sex + use + s(ageph) + s(bm) + s(power) + s(agec)"
    terms = [TERMS[0], "s(long, lat)", "place(postcode, lon=long, lat=lat)", TERMS[2]]
    for response, p, groups in [
        ("nclaims", 1, None),
        ("capped", P, None),
        ("nclaims", 1, "postcode"),
    ]:
        print(f"\nBelgium, {response}, five folds by {groups or 'policy'}: fall in deviance, %")
        losses, deviances = {}, {}
        for term in ["1", *terms]:
            fit = tw.glm(f"{response} ~ {others} + {term}", data, exposure="expo", p=p)
            found = tw.cross_validate(fit, 5 if groups else folds, groups, progress=False)
            y, mu, deviances[term] = (
                data[response] / data["expo"],
                found.predictions,
                found.deviance,
            )
            fit_part = y * np.log(mu) if p == 1 else y * mu ** (1 - p) / (1 - p)
            losses[term] = 2 * data["expo"] * (mu ** (2 - p) / (2 - p) - fit_part)
        units, deviance = data["postcode"] if groups else data.index, deviances["1"]
        for term in terms:
            falls = [(losses[x] - losses[term]).groupby(units).sum() for x in ("1", terms[0])]
            shown = [
                f"{100 * x.sum() / deviance:6.3f} ± {100 * x.std() * len(x) ** 0.5 / deviance:.3f}"
                for x in falls
            ]
            print(f"  {term:38}{shown[0]} from no territory, {shown[1]} from re()")


def report():
    simulated(1_000_000, 3000)
    simulated(1_000_000, 36_000)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    belgium(sys.argv[1]) if sys.argv[1:] else report()
