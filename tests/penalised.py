"""Dense columns and penalties of s() and re(), from their documented definitions and SciPy."""

from functools import reduce

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import support

# The models that mgcv was given, each with its plain factors and its penalised terms.
MODELS = {
    "curves": ("cover", ["s(age, k=8)", "s(value, k=6)", "re(town)"]),
    "by": ("cover", ["s(age, k=7, by=cover)"]),
    "surface": ("cover", ["s(age, value, k=5)"]),
}
P, SCALE = 1.5, 12.0


def curved(rows=3000, seed=0, towns=40):
    data, rng = support.policies(rows, seed), np.random.default_rng(seed + 1)
    town, size = rng.integers(towns, size=rows), np.log(data.value) - 9
    eta = 0.5 * np.sin(data.age / 9) + 0.4 * size - 0.5 * size**2 + 0.4 * (data.cover == "full")
    mu = 100 * np.exp(eta + rng.normal(0, 0.25, towns)[town]).to_numpy()
    claims, rate = support.draw(rng, mu, SCALE / data.exposure.to_numpy(), P)
    return data.assign(town=town, truth=mu, claims=claims, rate=rate, amount=rate * data.exposure)


def margin(x, knots, origin):
    """Return the B-splines, their roughness, and the projections on the line and the constant.
    For a skewed column, the penalties are those of the same coefficients in its logarithm."""
    columns = BSpline(np.pad(knots, 3, "edge"), np.eye(knots.size + 2), 3)(x.clip(*knots[[0, -1]]))
    knots = knots if origin is None else np.log(knots - origin)
    padded = np.pad(knots, 3, "edge")
    splines = BSpline(padded, np.eye(knots.size + 2), 3)
    nodes, weights = np.polynomial.legendre.leggauss(2)
    rough = 0
    for start, width in zip(knots, np.diff(knots), strict=False):
        bends = splines(start + width * (nodes + 1) / 2, 2)
        rough = rough + width**3 * (bends.T * weights) @ bends
    line = np.convolve(padded[1:-1], np.ones(3), "valid")
    line -= line.mean()
    return (
        columns,
        rough / np.linalg.eigvalsh(rough)[2],
        np.outer(line, line) / (line @ line),
        np.full(rough.shape, 1 / line.size),
    )


def term(fit, label, data):
    """Return a term's columns, and its penalties."""
    layout = fit._record.main.layout
    names = next(t for t in layout.formula.terms if layout.formula.label(t) == label)
    columns = [layout.encoders[name].variable.expression.text for name in names]
    margins = [
        margin(data[column].to_numpy(), layout.encoders[name].knots, layout.encoders[name].origin)
        for name, column in zip(names, columns, strict=True)
        if layout.encoders[name].basis
    ]
    factors = [data[column].astype(str) + ":" for column in columns[len(margins) :]]
    levels = pd.get_dummies(
        reduce(np.add, factors) if factors else np.zeros(len(data)), dtype=float
    )
    levels, same = levels.to_numpy(), np.eye(levels.shape[1])
    if not margins:
        return levels, [same]
    X = reduce(
        lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1),
        [*(m[0] for m in margins), levels],
    )
    penalties = [
        reduce(np.kron, [m[1] if m is own else np.eye(len(m[1])) for m in margins])
        for own in margins
    ]
    flat = reduce(np.kron, [m[3] for m in margins])
    penalties.append(reduce(np.kron, [m[2] + m[3] for m in margins]) - flat)
    kept = slice(len(same), None)  # the factors hold each level's constant
    return X[:, kept], [np.kron(S, same)[kept, kept] for S in penalties]


def design(fit, factor, labels, data):
    """Return all columns, each penalty at that size, and each term's columns."""
    blocks, small, spans = [pd.get_dummies(data[factor], dtype=float).to_numpy()], [], []
    for label in labels:
        X, penalties = term(fit, label, data)
        first = sum(block.shape[1] for block in blocks)
        spans.append(slice(first, first + X.shape[1]))
        small += [(spans[-1], S) for S in penalties]
        blocks.append(X)
    X = np.hstack(blocks)
    return X, [np.pad(S, (at.start, X.shape[1] - at.stop)) for at, S in small], spans
