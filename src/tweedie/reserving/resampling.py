"""The predictive distribution of the reserve, by refitting the GLM to resampled triangles."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.errors import DataError, check_choice, check_count, check_threads, counted, warn
from tweedie.fitted.simulation import in_batches
from tweedie.reserving.replicates import PositiveReplicates, Replicates, SignedReplicates
from tweedie.reserving.result import Reserve
from tweedie.reserving.signed_two_way import SignedTwoWay
from tweedie.reserving.tails import with_tail
from tweedie.reserving.tweedie_glm import fit_glm
from tweedie.triangles.triangle import Triangle, grid_of
from tweedie_core import parallel
from tweedie_core._triangles import Outcome
from tweedie_core.arrays import Floats


def _simulated(
    replicates: Replicates, size: int, rng: np.random.Generator, threads: int
) -> dict[str, Any]:
    batches = in_batches(replicates, size, 8 * replicates.used.size, rng, threads)
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def _rereserved(replicates: Replicates, diagonals: Floats, threads: int) -> Floats:
    spans = parallel.chunks(len(diagonals), 1 + 100_000 // replicates.used.size)
    return np.vstack(parallel.run(lambda x: replicates.again(diagonals[slice(*x)]), spans, threads))


def bootstrap(
    triangle: Triangle,
    *,
    kind: str = "parametric",
    size: int = 10_000,
    rng: np.random.Generator | int | None = 0,
    p: float | None = None,
    scale: str | float = "pearson",
    threads: int | None = None,
    tail: Any = None,
) -> Reserve:
    """Return the bootstrap's predictive distribution of future payments.

    Each replicate draws a new past, refits the means at the GLM's p and scale, and draws a future
    from the refit. The result has `quantile`, `tvar`, `risk`, `draws`, `monte_carlo_error` and
    `failed`, and its reserve is the mean of the refitted ones. For `one_year`, each replicate's
    next year is added to the real triangle, and the reserve is set again.

    Parameters
    ----------
    kind : {"parametric", "residual"}
        Draw the past from the fitted Tweedie law, or resample the Pearson residuals.
    size : int
        The number of replicates.
    rng : Generator or seed
        A seed gives the same result on any number of threads.

    The other arguments are those of `glm`.
    """
    grid = grid_of(triangle)
    check_choice("kind", kind, ("parametric", "residual"))
    (fit, signed), workers = fit_glm(grid, p, scale, threads), check_threads(threads)
    most = min(limits.BOOTSTRAP_SIZE, limits.BOOTSTRAP_CELLS // grid.past.size)
    size, generator = check_count("size", size, 10, most), np.random.default_rng(rng)
    fit = replace(fit, method=f"{fit.method}, {kind} bootstrap", failed=0)
    if not fit.scale or not (fit.process.any() or fit.estimation.any()):  # nothing is uncertain
        draws = np.tile(np.nansum(fit.future, axis=1), (size, 1))
        fit = replace(fit, draws=draws, rereserving=partial(np.zeros, draws.shape))
        return Reserve(with_tail(fit, tail, generator), triangle)

    assert fit.p is not None
    replicates = SignedReplicates(fit, kind, signed) if signed else PositiveReplicates(fit, kind)
    found = _simulated(replicates, size, generator, workers)
    notes: list[str] = []
    if len(found["draws"]) < max(size / 10, 2):
        try:
            replicates = SignedReplicates(fit, kind, SignedTwoWay(grid, fit.p))
        except DataError:
            small = grid.fitted_cells & (grid.increments <= 0)
            raise DataError(
                f"Only {len(found['draws']):,} of {size:,} replicates could be refitted. The "
                "triangle is too sparse, with no payment or a negative one in "
                f"{grid.name(small)}."
            ) from None
        found = _simulated(replicates, size, generator, workers)
        notes.append(warn("Few replicates had positive means, so theirs may be of either sign."))
    if (solved := len(found["draws"])) < size:
        note = f"Left out {counted(size - solved, 'replicate')} with no finite refit."
        notes.append(
            warn(note + " The tail is likely to be understated.") if solved < 0.99 * size else note
        )
    if floored := int(np.count_nonzero(found["outcomes"] == Outcome.FLOORED)):
        notes.append(
            f"In {counted(floored, 'replicate')} a period's payments came out negative, and "
            "it was rated at 0."
        )
    formula, totals = fit.total, found["draws"].sum(axis=1)
    if max(totals.std() / 3, abs(totals.mean() - formula["reserve"]) / 2) > formula["rmsep"]:
        notes.append(
            warn(
                "The refits are unstable, so do not rely on this distribution. The fit itself has "
                f"a reserve of {formula['reserve']:,.6g} and an error of {formula['rmsep']:,.6g}."
            )
        )
    fit = replace(
        fit,
        failed=size - solved,
        notes=(*fit.notes, *notes),
        future=np.where(grid.past, np.nan, found["means"].sum(axis=0) / solved),
        process=found["process"].sum(axis=0) / solved,
        estimation=np.atleast_2d(np.cov(found["reserves"], rowvar=False)),
        draws=found["draws"],
        rereserving=cache(partial(_rereserved, replicates, found["next"], workers)),
    )
    return Reserve(with_tail(fit, tail, generator), triangle)
