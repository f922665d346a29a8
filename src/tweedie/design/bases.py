"""Bands, polynomials and splines: the numbers that fix each, and its columns given those."""

from itertools import pairwise
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.errors import DataError, check_count, check_number, counted, warn
from tweedie.formula.grammar import Variable
from tweedie.frames import quantiles
from tweedie.frames.columns import Coded, as_level, code_type
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats


def _count(variable: Variable, option: str, least: int, default: int | None = None) -> int:
    value = variable.options.get(option, default)
    return check_count(f"{option} in {variable.name}", value, least, limits.BASIS_COLUMNS)


def _rising(variable: Variable, option: str) -> Floats:
    values = variable.options[option]
    if (
        not isinstance(values, list)
        or len(values) > limits.BASIS_COLUMNS
        or not all(isinstance(value, int | float) for value in values)
        or any(after <= before for before, after in pairwise(values))
    ):
        raise DataError(
            f"{option} in {variable.name} must be a rising list of at most "
            f"{limits.BASIS_COLUMNS} numbers."
        )
    return np.array(values, np.float64)


def _breaks(variable: Variable, span: tuple[float, float]) -> Floats:
    if isinstance(variable.options.get("breaks"), list):
        breaks = _rising(variable, "breaks")
        return breaks[np.isfinite(breaks)]
    return np.unique(np.linspace(*span, _count(variable, "breaks", 2) + 1)[1:-1])


def bands(variable: Variable, breaks: Floats, values: Floats) -> Coded:
    """Return the band of each value. The outer bands are open, so no value is left without one."""
    right = bool(variable.options.get("right", True))
    edges = [f"{edge:.12g}" for edge in (-np.inf, *breaks, np.inf)]
    names: list[Any] = [f"({a}, {b}]" if right else f"[{a}, {b})" for a, b in pairwise(edges)]
    names[0], names[-1] = "(" + names[0][1:], names[-1][:-1] + ")"
    if (labels := variable.options.get("labels")) is not None:
        # Labels may name all bands, or those between the breaks as they were written.
        written = variable.options["breaks"]
        first = int(isinstance(written, list) and len(written) > 0 and written[0] > -np.inf)
        between = len(written) - 1 if isinstance(written, list) else written
        if not isinstance(labels, list) or len(labels) not in {len(names), between}:
            raise DataError(f"{variable.name} needs {len(names)} labels, one for each band.")
        start = 0 if len(labels) == len(names) else first
        names[start : start + len(labels)] = map(as_level, labels)
        if len(set(names)) < len(names):
            raise DataError(f"The labels in {variable.name} must differ.")
    codes = np.searchsorted(breaks, values, "left" if right else "right")
    return Coded(np.where(np.isnan(values), -1, codes).astype(code_type(len(names))), names, True)


def _orthogonal(values: Floats, recurrence: Floats) -> list[Floats]:
    """Return polynomials from degree 0 up, given pairs (centre, norm) of their recurrence."""
    columns, norm = [np.zeros_like(values), np.ones_like(values)], 0.0
    for centre, next_norm in recurrence.reshape(-1, 2):
        columns.append(((values - centre) * columns[-1] - norm * columns[-2]) / next_norm)
        norm = next_norm
    return columns[1:]


def _last_polynomial_sums(values: Floats, recurrence: Floats) -> Floats:
    square = _orthogonal(values, recurrence)[-1] ** 2
    return np.array([square.sum(), (values * square).sum()])


def _recurrence(variable: Variable, parts: Parts[Floats], span: tuple[float, float]) -> Floats:
    """Run Stieltjes's procedure. The polynomials have mean square 1 over the rows."""
    recurrence = np.zeros(0)
    rows, moment = parts.total(_last_polynomial_sums, recurrence)
    centre = moment / rows
    for _ in range(_count(variable, "degree", 1, 1)):
        square, moment = parts.total(_last_polynomial_sums, np.append(recurrence, [centre, 1]))
        norm = np.sqrt(square / rows)
        if span[0] == span[1] or not norm > 1e-9 * (span[1] - span[0]):
            raise DataError(f"{variable.name} needs more distinct values than its degree.")
        recurrence, centre = np.append(recurrence, [centre, norm]), moment / square
    return recurrence


def _between(values: Floats, low: float, high: float) -> Floats:
    return values[(values >= low) & (values <= high)]


def _knots(variable: Variable, parts: Parts[Floats], span: tuple[float, float]) -> Floats:
    """Return the two boundary knots and those between, placed as formulaic places them."""
    options = variable.options
    low, high = (
        check_number(
            f"{key} in {variable.name}", options.get(key, edge), "a number", -np.inf, np.inf
        )
        for key, edge in zip(("lower_bound", "upper_bound"), span, strict=True)
    )
    if not max(low, span[0]) < min(high, span[1]):
        raise DataError(f"{variable.name} needs at least two distinct values within its bounds.")
    if (low, high) != span:
        parts = parts.map(_between, low, high)
    if "knots" in options:
        inner = _rising(variable, "knots")
        if "df" in options or not ((inner > low) & (inner < high)).all():
            raise DataError(
                f"{variable.name} takes either df, or knots between {low:g} and {high:g}."
            )
    elif variable.transform == "bs":
        degree = _count(variable, "degree", 1, 3)
        count = _count(variable, "df", degree, degree) - degree
        inner = quantiles.quantiles(parts, np.linspace(0, 1, count + 2)[1:-1])
    else:
        if options.get("constraints", "center") != "center":
            raise DataError(f'constraints in {variable.name} can only be "center".')
        count = _count(variable, "df", 2) - 2 + ("constraints" in options)
        inner = np.quantile(quantiles.distinct(parts), np.linspace(0, 1, count + 2)[1:-1])
    return np.unique(np.concatenate([[low], inner, [high]]))


def learn(variable: Variable, parts: Parts[Floats]) -> tuple[Floats, tuple[float, float]]:
    """Return the numbers that fix a variable's bands or basis, and the range of its values."""
    span = quantiles.extent(parts)
    if variable.transform == "cut":
        return _breaks(variable, span), span
    if variable.transform == "poly":
        raw = variable.options.get("raw")
        return np.zeros(0) if raw else _recurrence(variable, parts, span), span
    return _knots(variable, parts, span), span


def _b_spline(variable: Variable, knots: Floats, values: Floats) -> Floats:
    from scipy.interpolate import BSpline

    degree = _count(variable, "degree", 1, 3)
    padded = np.pad(knots, degree, "edge")
    basis = BSpline.design_matrix(np.clip(values, knots[0], knots[-1]), padded, degree)
    return np.asarray(basis.toarray(order="F").T)


def _natural_spline(knots: Floats, values: Floats) -> Floats:
    """Return the natural cubic splines that are 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    basis, beyond = np.ascontiguousarray(spline(inside).T), values != inside
    basis[:, beyond] += spline(inside[beyond], 1).T * (values - inside)[beyond]
    return basis


def columns(variable: Variable, knots: Floats, values: Floats) -> list[Floats]:
    """Return a basis's columns. Those of a spline sum to 1, so the first is left out."""
    if variable.transform == "poly":
        if variable.options.get("raw"):
            return [values**k for k in range(1, _count(variable, "degree", 1, 1) + 1)]
        return _orthogonal(values, knots)[1:]
    if not values.size:
        return [values for _ in columns(variable, knots, knots[:1])]
    if variable.transform == "cr":
        return list(_natural_spline(knots, values)[1:])
    return list(_b_spline(variable, knots, values)[1:])


def warn_of_extrapolation(variable: Variable, knots: Floats, values: Floats) -> None:
    if variable.transform == "bs" and not {"lower_bound", "upper_bound"} & variable.options.keys():
        beyond = int(np.count_nonzero((values < knots[0]) | (values > knots[-1])))
        if beyond:
            warn(
                f"{variable.name} was fitted from {knots[0]:g} to {knots[-1]:g}. For "
                f"{counted(beyond, 'row')} outside that range it is held at the nearest end."
            )
