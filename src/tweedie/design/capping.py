"""`capped(amount, limit)`: a fit to limited amounts, with the excess spread over all claims."""

from dataclasses import replace

import numpy as np

from tweedie.design.sample import Sample
from tweedie.errors import DataError, Note, counted
from tweedie.frames.parts import Parts
from tweedie_core.arrays import Floats


def _limited(sample: Sample, cap: float, is_rate: bool) -> Floats:
    return np.minimum(sample.uncapped().total, cap * sample.weight if is_rate else cap)


def _sums(sample: Sample, cap: float, is_rate: bool) -> Floats:
    whole, limited = sample.uncapped().total, _limited(sample, cap, is_rate)
    return np.array([whole.sum(), limited.sum(), np.count_nonzero(whole > limited)])


def _loaded(sample: Sample, cap: float, is_rate: bool, loading: float) -> Sample:
    total = loading * _limited(sample, cap, is_rate)
    return replace(sample, total=total, actual=sample.uncapped().total)


def capped(samples: Parts[Sample], cap: float, is_rate: bool = False) -> tuple[Parts[Sample], Note]:
    """Return rows of the same total as these, and a note of what was done."""
    whole, limited, above = samples.total(_sums, cap, is_rate).tolist()
    if whole > 0 >= limited:
        raise DataError(f"The amounts have no positive sum once they are capped at {cap:g}.")
    loading = whole / limited if above else 1.0
    text = (
        f"{counted(int(above), 'amount')} above {cap:,.12g} entered the fit at that limit, and all "
        f"were raised by {loading - 1:.1%} to cover the excess. The deviance, dispersion and tests "
        "are of those amounts, so the fitted law understates the largest claims."
    )
    return samples.map(_loaded, cap, is_rate, loading), Note(text, "cap")
