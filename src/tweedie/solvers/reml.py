"""The weights of a penalty by REML on the working model (Wood, Li, Shaddick and Augustin 2017).

A block's coordinates are taken as random effects, with variance scale / precision. The deviance is
taken as the quadratic that one pass over the rows gives, so the search here visits no row. It is
Fisher's scoring in the variances, which reaches a variance of 0 in one step, and near the end
Newton's method.

The Hessian is turned once into the blocks' own coordinates, in which every penalty is diagonal.
A trial of the weights then costs one Cholesky factor, and a step one inverse.

A field on a map is diagonal in no such coordinates. Its sparse precision is added to the Hessian,
and its weights are steered by their average information (Gilmour, Thompson and Cullis 1995).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tweedie import progress
from tweedie.frames.columns import Mask
from tweedie.solvers.cholesky import Solver
from tweedie.solvers.diagonalised import Diagonalised, pulled
from tweedie.solvers.penalty import Block, Penalty
from tweedie.solvers.tuning import Tuning
from tweedie_core.arrays import Floats
from tweedie_core.gram import Gram

# A weight stops rising where it leaves at most about this many degrees of freedom.
_LEAST_DEGREES = 1e-5
_LEAST_WEIGHT = 1e-9  # over the information
_ENOUGH = 0.02  # of gain in twice the criterion; the next pass's search goes on from there
_NOTHING = 1e-6
# From this many columns a step costs about a pass over the rows. The search then stops at a share
# of its largest gain, as a working model that is so far out is about to change.
_DEAR, _FORCING = 200, 0.1
# Where a field is weak, nothing tells its range, and the search would wander. So the logarithm of
# the range has a normal prior about the middle of its limits, with this variance.
_RANGE_VARIANCE = 4.0
_STRIDE = 3.0  # the most that one step multiplies or divides a field's range by
_FLAT = 0.05
_LATE = 4  # rounds, after which the working model changes little
# A lasso's columns may be collinear, and an inverse that is nearly infinite would be all rounding.
_DAMPING = 1e-9


class WorkingModel(NamedTuple):
    """A Hessian and gradient of half the deviance at `coefficients`, and the penalty to add."""

    penalty: Penalty
    gram: Gram
    gradient: Floats
    coefficients: Floats
    free: Mask

    def unconstrained(self) -> tuple[Floats, Solver]:
        """Return the best coefficients under the blocks alone, and their solver."""
        solver = self.penalty.solver(self.gram, self.free)
        gradient = self.gradient + self.penalty.gradient(self.coefficients)
        return self.coefficients - solver.solve(gradient), solver


class _Criterion:
    """A working model in the blocks' coordinates. Their precisions are `fixed`, plus the estimated
    weights times `spectra`."""

    def __init__(self, model: WorkingModel) -> None:
        penalty, self.free, self.bases = model.penalty, model.free, model.penalty.bases
        self.gram, self.gradient = model.gram.turned(self.bases), pulled(model.gradient, self.bases)
        if lasso := penalty.lasso:
            self.gram = self.gram.plus_diagonal(_DAMPING * self.gram.diagonal() * lasso.is_selected)
        self.factor, self.fixed = penalty.factor, penalty.precisions(estimated=False)
        self.point = model.coefficients.copy()  # of which only the penalised part is used
        for block in penalty.blocks:
            self.point[block.places] = block.coordinates(model.coefficients)
        own = [(block, k) for block in penalty.blocks for k in np.flatnonzero(block.estimated)]
        self.weights = np.array([block.weights[k] for block, k in own])
        self.places = [block.places for block, _ in own]
        self.spectra = np.zeros((len(own), penalty.size))
        for spectrum, (block, k) in zip(self.spectra, own, strict=True):
            spectrum[block.places] = penalty.factor * block.spectra[k]
        self.is_estimated = self.spectra.any(axis=0)
        # Each field, with the positions of its own among the estimated weights.
        self.fields = [
            (block, [j for j, (other, _) in enumerate(own) if other is block])
            for block in penalty.blocks
            if block.field
        ]
        self.is_range = np.array(
            [bool(block.field) and k == block.weights.size - 1 for block, k in own]
        )
        self.middles = np.array([np.prod(b.ranges) ** -0.5 for b, _ in own])[self.is_range]

    def limits(self) -> Floats:
        """Return the least and the most of each weight."""
        information, spectra = self.gram.diagonal() + 1e-300, self.spectra
        degrees = np.divide(information, spectra, np.zeros_like(spectra), where=spectra > 0)
        means = np.array([information[places].mean() for places in self.places]) / self.factor
        limits = np.array([_LEAST_WEIGHT * means, degrees.sum(axis=1) / _LEAST_DEGREES])
        for block, own in self.fields:
            limits[1, own] = information[block.columns].sum() / self.factor / _LEAST_DEGREES
            if self.is_range[own].any():
                limits[:, own[-1]] = 1 / block.ranges[1], 1 / block.ranges[0]
        return limits


class _FieldTrial:
    """A field at some weights, of which the estimated ones are at the positions `own`."""

    def __init__(self, block: Block, own: list[int], weights: Floats, factor: float) -> None:
        assert block.field is not None
        whole = block.weights.copy()
        whole[block.estimated] = weights[own]
        self.columns, self.own, self.precision = block.columns, own, block.field.at(whole)
        self.matrix, self.slopes = (
            self.precision.matrix * factor,
            self.precision.slopes[block.estimated],
        )
        self.parts = [self.precision.parts[k] for k in np.flatnonzero(block.estimated)]


class _Trial:
    """The working model at some weights.

    In coordinates of unit prior precision the hat matrix is A = I - R V R, where V is the inverse
    and R holds the roots of the precisions. A weight has a share s of each precision. Its degrees
    of freedom are s' diag(A), and the information of two is s' A^2 s, entry by entry.
    """

    def __init__(self, model: _Criterion, weights: Floats) -> None:
        self.model, self.weights = model, weights
        self.precisions = precisions = model.fixed + weights @ model.spectra
        self.fields = [_FieldTrial(*each, weights, model.factor) for each in model.fields]
        gram, pull = model.gram, precisions * model.point
        for field in self.fields:
            gram = gram.plus_map(field.columns, field.matrix)
            pull[field.columns] += field.matrix @ model.point[field.columns]
        self.outer = Diagonalised(gram, model.free, model.bases, precisions)
        self.solver = self.outer.inner  # which works in the coordinates
        gradient = model.gradient + pull
        step = -self.solver.solve(gradient)
        self.best = model.point + step
        # The penalised deviance there, but for a constant.
        self.deviance = float(pull @ model.point + gradient @ step)

    @cached_property
    def parts(self) -> Floats:
        """Each weight's part of each precision."""
        return self.weights[:, None] * self.model.spectra

    @cached_property
    def shares(self) -> Floats:
        return self.parts / np.where(self.precisions > 0, self.precisions, 1)

    @cached_property
    def shrinkages(self) -> Floats:
        return self.outer.shrinkages()

    @cached_property
    def degrees(self) -> Floats:
        degrees = self.shares @ (1 - self.shrinkages)
        for field in self.fields:
            traces = self.solver.selected_inverse.trace_with(field.columns, field.parts)
            degrees[field.own] = field.slopes - self.model.factor * traces
        return degrees

    @cached_property
    def influence(self) -> Floats:
        """How much each weight matters. A range does as much as its field's variance."""
        influence = self.degrees.copy()
        for field in self.fields:
            if field.own and self.model.is_range[field.own[-1]]:
                influence[field.own[-1]] = influence[field.own[0]]
        return influence

    def faint(self, limits: Floats) -> list[int]:
        """Return the weights that may still move, of the fields with hardly any effect."""
        own = (x.own for x in self.fields if self.influence[x.own].max(initial=0) < 1)
        return [k for each in own for k in each if limits[0, k] < limits[1, k]]

    @property
    def _strays(self) -> Floats:
        """The logarithm of each range over the middle of its prior."""
        return np.asarray(np.log(self.model.middles / self.weights[self.model.is_range]))

    @cached_property
    def pulls(self) -> Floats:
        """Each weight's part of the penalty's gradient."""
        pulls = self.parts * self.best
        for field in self.fields:
            for k, part in zip(field.own, field.parts, strict=True):
                pulls[k, field.columns] = part @ self.best[field.columns] * self.model.factor
        return pulls

    def _volume(self) -> float:
        prior = np.log(self.precisions[self.model.is_estimated]).sum()
        prior += sum(field.precision.log_determinant for field in self.fields)
        prior -= np.sum(self._strays**2) / _RANGE_VARIANCE
        return float(self.solver.log_determinant() - prior)

    def rise_from(self, other: "_Trial", scale: float) -> float:
        """Return that of minus twice the restricted log-likelihood."""
        if np.isnan(change := self._volume() - other._volume()):
            # Its slope in a weight's logarithm is minus the degrees, which go nearly as a power.
            one, two = (np.maximum(trial.degrees, 1e-12) for trial in (self, other))
            logs = np.log(one / two) + 1e-100
            change = -(two * np.expm1(logs) / logs) @ np.log(self.weights / other.weights)
        return float((self.deviance - other.deviance) / scale + change)

    def score(self, scale: float) -> Floats:
        """Return twice the score, in the relative change of each variance."""
        score = self.pulls @ self.best / scale - self.degrees
        score[self.model.is_range] -= 2 * self._strays / _RANGE_VARIANCE
        return score

    def expected(self, scale: float) -> Floats:
        """Return twice the expected information. Where the last block has links, it lacks the
        entries of that block's own inverse that lie between them. For a field's weights, the
        average stands in."""
        information = (self.shares * (1 - self.shrinkages) ** 2) @ self.shares.T
        information += self.solver.squares_off_diagonal(self.parts)
        if own := [k for field in self.fields for k in field.own]:
            information = _bordered(information, self.average(scale), own)
        return information + np.diag(np.maximum(1e-13 - information.diagonal(), 0) + 1e-14)

    def average(self, scale: float) -> Floats:
        """Return twice the average information (Gilmour, Thompson and Cullis 1995)."""
        # A likelihood that holds a range against its prior goes as a power of that range. So it
        # bends about as much as it slopes, which the average misses.
        found, is_range = self._average / scale, self.model.is_range
        found[is_range, is_range] += 2 * (1 + np.abs(self._strays)) / _RANGE_VARIANCE
        return found

    @cached_property
    def _average(self) -> Floats:
        pulls = self.pulls
        found = (self.shares * self.best) @ pulls.T - pulls @ self.solver.solve(pulls.T)
        for field in self.fields:  # in a form that does not cancel where its variances are small
            moves = np.zeros((self.best.size, len(field.own)))
            moves[field.columns] = field.precision.factor().solve(pulls[field.own, field.columns].T)
            found[:, field.own] = (
                pulls @ self.solver.solve(self.model.gram @ moves) / self.model.factor
            )
            found[field.own] = found[:, field.own].T
        return np.asarray(found + found.T) / 2


def _bordered(expected: Floats, average: Floats, own: list[int]) -> Floats:
    """Return the expected information with some rows and columns from the average one. What those
    share with the others is cut as far as it must be for the whole to stay positive."""
    found, is_own = expected.copy(), np.isin(np.arange(len(expected)), own)
    found[own], found[:, own] = average[own], average[:, own]
    np.fill_diagonal(found, np.maximum(found.diagonal(), 1e-13))
    norms = np.sqrt(np.outer(found.diagonal(), found.diagonal()))
    is_shared = is_own != is_own[:, None]
    for _ in range(20):
        if np.linalg.eigvalsh(found / norms)[0] > -1e-7:
            break
        found[is_shared] *= 0.7
    return found


def _bounded_step(
    information: Floats, score: Floats, low: Floats, high: Floats
) -> tuple[Floats, Mask]:
    """Maximise a quadratic within bounds. Also return which entries are inside them."""
    step, inside = (
        np.zeros(score.size),
        ~(((low > -1e-9) & (score < 0)) | ((high < 1e-9) & (score > 0))),
    )
    norms = np.sqrt(np.abs(information.diagonal()))
    scaled = information / norms / norms[:, None] + 1e-6 * np.eye(score.size)
    while inside.any():
        pull = ((score - information @ step) / norms)[inside]
        change = np.zeros(score.size)
        change[inside] = np.linalg.solve(scaled[np.ix_(inside, inside)], pull) / norms[inside]
        room = np.divide(
            np.where(change < 0, low, high) - step, change, np.ones(score.size), where=change != 0
        )
        step += min(room.min(), 1) * change
        if room.min() >= 1:
            break
        inside[room.argmin()] = False
    return step, inside


def _curvature(observed: Floats, expected: Floats) -> tuple[Floats, bool]:
    """Return the observed information, raised where it is under a share of the expected one, and
    whether it stands as it was."""
    norms = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    sizes, axes = np.linalg.eigh(expected / norms)
    roots = np.sqrt(np.maximum(sizes, 1e-6))
    ratios, turn = np.linalg.eigh(axes.T @ (observed / norms) @ axes / roots / roots[:, None])
    if ratios[0] > _FLAT:
        return observed, True
    back = (axes * roots) @ turn
    return (back * np.maximum(ratios, _FLAT)) @ back.T * norms, False


class _Step(NamedTuple):
    """The relative change of each variance by Fisher's scoring, and by Newton's method if that is
    small. `is_final` says that the latter needs no check."""

    scoring: Floats
    change: Floats
    gain: float
    is_final: bool


def _step(trial: _Trial, scale: float, limits: Floats, is_late: bool) -> _Step:
    """The criterion may have several maxima. Until it `is_late`, the search is not hurried over
    the flats between them."""
    weights, degrees = trial.weights, trial.degrees
    score, information = trial.score(scale), trial.expected(scale)
    # A term with some degrees of freedom approaches 0 by stages, so as not to pass a maximum.
    low = np.maximum(weights / limits[1], np.where(degrees > 2, 0.03, 1e-12)) - 1
    high = np.maximum(np.minimum(weights / limits[0], np.where(degrees > 0.3, 30, 1e9)) - 1, 0)
    is_range = trial.model.is_range
    low[is_range] = np.maximum(weights / limits[1], 1 / _STRIDE)[is_range] - 1
    high[is_range] = np.clip(weights / limits[0], 1, _STRIDE)[is_range] - 1
    scoring, inside = _bounded_step(information, score, np.minimum(low, 0), high)
    if not inside.any() or np.abs(scoring[inside]).max() >= 0.5:
        return _Step(scoring, scoring, float(score @ scoring) / 2, not (is_late and inside.any()))
    own = np.ix_(inside, inside)
    observed = 2 * trial.average(scale)[own] - information[own]
    information[own], is_final = _curvature(observed, information[own])
    if not (is_final or is_late):
        return _Step(scoring, scoring, float(score @ scoring) / 2, True)
    bounds = np.where(inside, [np.maximum(low, -0.7), np.minimum(high, 2)], scoring)
    change = _bounded_step(information, score, *bounds)[0]
    return _Step(scoring, change, float(score @ change) / 2, is_final)


def _better(trial: _Trial, change: Floats, least: float, scale: float) -> _Trial | None:
    """Halve a step until it gains its share of `least`."""
    for share in 0.5 ** np.arange(8):
        other = _Trial(trial.model, trial.weights / (1 + share * change))
        if other.rise_from(trial, scale) <= -share * least:
            return other
    return None


def _with_weights(penalty: Penalty, weights: Floats) -> Penalty:
    blocks, pending = list(penalty.blocks), weights
    for k, block in enumerate(blocks):
        if count := int(block.estimated.sum()):
            own = block.weights.copy()
            own[block.estimated], pending = pending[:count], pending[count:]
            blocks[k] = replace(block, weights=own)
    return replace(penalty, blocks=tuple(blocks))


def tune(
    model: WorkingModel, scale: Callable[[Gram, float], float], tuning: Tuning, part: int = 0
) -> Penalty:
    """Return the penalty with better weights. `scale` gives the dispersion, from the selected
    inverse and the degrees of freedom that the penalty takes away."""
    own = _Criterion(model)
    best, limits = _Trial(own, own.weights), own.limits()
    selected = best.outer.selected_inverse()
    taken = best.shrinkages.sum() + model.penalty.taken_by_maps(selected)
    phi = max(scale(selected, taken), 1e-300)
    is_stuck, weights, most = False, best.weights, 0.0
    # A weak field's curvature is only roughly known, so its steps overshoot. Late in the search
    # each is checked, and must bring half the gain that it promised.
    is_late = tuning.rounds >= _LATE
    is_rough = is_late and bool(best.fields)
    for _ in range(30):
        step = _step(best, phi, limits, is_late)
        if step.gain < _ENOUGH and ((step.is_final and not is_rough) or step.gain < _NOTHING):
            weights = best.weights / (1 + (step.change if step.is_final else step.scoring))
            break
        least = step.gain / 2 if is_rough and step.gain < _ENOUGH else 0.0
        if not (better := _better(best, step.change, least, phi)):
            # Near 0, a field's two variances do not add up as the step assumes. Go on without them.
            if step.gain >= _ENOUGH and (faint := best.faint(limits)):
                limits[:, faint] = best.weights[faint]
                continue
            is_stuck = step.gain >= _ENOUGH  # a smaller gain is lost in rounding
            weights = best.weights if is_stuck or is_rough else best.weights / (1 + step.scoring)
            break
        best, weights = better, better.weights
        progress.tick()
        if model.gram.dense >= _DEAR and _ENOUGH < step.gain < _FORCING * (
            most := max(most, step.gain)
        ):
            break
    if is_rough:
        weights = tuning.steadied(part, own.weights, weights)
    weights = tuning.accelerated(part, own.weights, weights, best.influence)
    return _with_weights(model.penalty, weights).marked(settled=not (tuning.is_last or is_stuck))
