"""Whether one fitted model is a special case of another, whatever their formulas look like."""

import numpy as np

from tweedie.design.sample import Sample
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.record import Record
from tweedie.solvers.cholesky import Cholesky
from tweedie_core.arrays import Floats


def _spans(part: Predictor, sample: Sample, values: Floats) -> bool:
    """Return whether the part's columns can give `values`, on the rows where those are finite."""
    design, threads = part.design(sample, "raise"), sample.threads
    used = np.isfinite(values)
    if (claimless := part.is_claimless(design, threads)) is not None:
        used &= ~claimless
    left = np.where(used, values, 0)
    gram = design.products(None, used.astype(float), threads).matrix
    solver = Cholesky.damped(gram, part.coding.free & (gram.diagonal() > 0))
    for _ in range(3):  # refinement makes up for ill-conditioned columns
        solution = solver.solve(design.products(left, None, threads).gradient)
        left = (left - design.predictor(solution, None, threads)) * used
    return bool(np.abs(left).max() <= 1e-5 * (1 + np.abs(values[used]).max()))


def _predictors(fit: Record, sample: Sample) -> dict[str, Floats]:
    """Return the fit's linear predictors in both parametrisations (Delong, Lindholm and
    Wüthrich 2021, theorem 3.8), up to constants."""
    if fit.count_effect is not None:  # only its own parametrisation then applies
        return {
            name: part.value(part.design(sample, "raise"), None, sample.threads)
            for name, part in fit.parts.items()
        } | {"offset": np.zeros(1)}
    eta, claimless = fit.predictor(sample, "raise")
    if claimless is not None:
        eta[claimless] = np.nan
    log_phi = np.log(fit.dispersions(sample, "raise")) if len(fit.parts) > 1 else 0 * eta
    frequency = (2 - fit.p) * eta - log_phi
    return {"mean": eta, "dispersion": log_phi, "frequency": frequency, "severity": eta - frequency}


def is_nested(small: Record, large: Record) -> bool:
    """A fitted predictor lies in another model's span only if the whole model does.

    Where the rows are not at hand, or not in the same order, only the powers and links are checked.
    """
    power = large.power
    if small.networks or large.networks or not (small.has_tests and large.has_tests):
        return False
    if not power.estimated and (small.power.estimated or small.p != large.p):
        return False
    if small.link_power != large.link_power or len(small.parts) > len(large.parts):
        return False
    if small.count_effect is not None and large.count_effect is None:
        return False
    if not (small.holds_rows and large.holds_rows):
        return True
    ours, theirs = small.own_rows(), large.own_rows()
    if not (np.allclose(ours.total, theirs.total) and np.allclose(ours.weight, theirs.weight)):
        return True
    values = _predictors(small, ours)
    offset = 0 if theirs.offset is None or "offset" in values else theirs.offset
    return all(
        _spans(part, theirs, values[name] - (offset if name in {"mean", "frequency"} else 0))
        for name, part in large.parts.items()
    )
