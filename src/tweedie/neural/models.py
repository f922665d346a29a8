"""The paper's networks. Each is trained, and then its last layer is refitted as a GLM.

That last step is the paper's bias regularisation. It also makes a network one of the library's
ordinary fits, on features that it has learnt, so it predicts, saves and loads as they do.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from tweedie.design.encoders import Encoder
from tweedie.design.inputs import Source
from tweedie.design.portfolio import input_rows
from tweedie.design.rows import Rows
from tweedie.design.sample import Sample
from tweedie.errors import DataError, check_number, kind_of, refitting
from tweedie.fitted.checks import deviance_of
from tweedie.fitted.double_glm import DoubleRecord
from tweedie.fitted.frequency_severity import FrequencySeverityRecord
from tweedie.fitted.network import Network
from tweedie.fitted.one_dispersion import GLMRecord
from tweedie.fitted.record import Record
from tweedie.formula.grammar import Formula, Variable, parse
from tweedie.frames.parts import Parts
from tweedie.frames.table import is_dask
from tweedie.models.double_glm import DoubleGLMFit, DoubleGLMJob
from tweedie.models.frequency_severity_fit import FrequencySeverityFit
from tweedie.models.frequency_severity_job import FrequencySeverityJob
from tweedie.models.glm_fit import GLMFit
from tweedie.models.glm_job import GLMJob
from tweedie.models.job import Retraining, Run, refuse_priors
from tweedie.neural.training import Loss, Training, train
from tweedie_core.arrays import Floats

Result = TypeVar("Result", bound=Record)


def _poisson_loss(output: Any, row: dict[str, Any]) -> Any:
    eta = output[:, 0] + row["offset"]
    return row["weight"] * torch.exp(eta) - row["total"] * eta


def _gamma_loss(output: Any, row: dict[str, Any]) -> Any:
    eta = output[:, 0] + row["offset"]
    return row["total"] * torch.exp(-eta) + row["weight"] * eta


def _tweedie_loss(p: float) -> Loss:
    """Minus the joint log-likelihood, less what depends on neither mu nor phi."""

    def loss(output: Any, row: dict[str, Any]) -> Any:
        eta, log_phi = output[:, 0] + row["offset"], output[:, 1]
        expected = row["weight"] * torch.exp((2 - p) * eta - log_phi) / (2 - p)
        size = row["total"] * torch.exp((1 - p) * eta - log_phi)
        return expected + (size + row["counts"] * log_phi) / (p - 1)

    return loss


def _train(
    source: Source, formula: Formula, sample: Sample, loss: Loss, how: Training, p: float = 0
) -> Network:
    """Train in units in which the mean weight and the mean rate are 1."""
    if not isinstance(how, Training):
        raise DataError(f"training must be a neural.Training, not a {type(how).__name__}.")
    if not formula.terms:
        raise DataError(f"A network needs at least one input, and {formula.text!r} has none.")
    if not sample.total.any():
        raise DataError("Every amount is zero, so there is no rate to estimate.")
    rows, inputs = input_rows(sample, formula, source.encoders)
    offset = np.zeros(sample.total.size) if sample.offset is None else sample.offset
    columns = {
        "weight": sample.weight / sample.weight.mean(),
        "total": sample.total / sample.total.mean(),
        "offset": offset - np.log(np.average(np.exp(offset), weights=sample.weight)),
    }
    bias = np.zeros(1)
    if p and sample.counts is not None:
        columns["counts"] = sample.counts
        bias = np.array([0, -np.log((2 - p) * sample.counts.mean())])
    return train(rows, inputs, columns, loss, bias, how)


def _on_features(source: Source, networks: dict[str, Network]) -> dict[str, Any]:
    """Return the source and formulas of a job on the networks' features."""
    sample: Sample = source.samples.items[0]
    values: dict[str, Any] = {}
    formulas, by_network = {}, dict[int, Formula]()
    for part, network in networks.items():
        if id(network) not in by_network:  # two parts may share one
            layout = network.inputs.layout
            features = network.features(Rows.encode(sample, layout).matrix, sample.threads)
            own = {f"{part} feature {k}": x for k, x in enumerate(features, 1)}
            values |= own
            terms = [[Variable.column(name)] for name in own]
            by_network[id(network)] = Formula.of(
                layout.formula.text, layout.formula.response, True, terms
            )
        formulas[part] = by_network[id(network)]
    encoders = {name: Encoder(Variable.column(name)) for name in values}
    samples: Parts[Sample] = Parts([replace(sample, values=values, seen={}, tallies={})])
    return {"source": replace(source, samples=samples, encoders=encoders), "formulas": formulas}


def _finished(
    fit: Result, source: Source, networks: dict[str, Network], shifts: dict[str, float]
) -> Result:
    """Attach the networks, and match the actual total.

    The GLM step does that by itself only for the Poisson law, whose log link is canonical. For the
    others the intercepts move, by `shifts` times the logarithm of the shortfall.
    """
    sample: Sample = source.samples.items[0]
    parts = {name: replace(part, network=networks[name]) for name, part in fit.parts.items()}
    notes = tuple(note for note in fit.notes if kind_of(note) != "errors")  # it has no remedy
    fit = replace(fit.without_rows(), parts=parts, notes=notes)
    shortfall = np.log(sample.total.sum() / (fit.rates(sample, "raise") @ sample.weight))
    for name, multiple in shifts.items():
        coefficients: Floats = parts[name].coefficients
        coefficients[0] += multiple * shortfall
    changes: dict[str, Any] = {
        "deviance": deviance_of(sample, fit),
        "degrees": fit.degrees + sum({id(n): n.weights for n in networks.values()}.values()),
    }
    if shifts:
        loglik = float(fit.log_densities(sample, "raise").sum())
        changes |= (
            {"dispersion": (fit.phi, loglik)} if isinstance(fit, GLMRecord) else {"maximum": loglik}
        )
    return replace(fit, **changes)


def _read(
    data: Any, formulas: list[Formula], roles: dict[str, Any], p: float | None, **reading: Any
) -> Source:
    if unknown := reading.keys() - {"missing", "invalid", "threads"}:
        hint = " Give it in training=Training(...)." * hasattr(Training, min(unknown))
        raise TypeError(f"unexpected argument {min(unknown)!r}.{hint}")
    refuse_priors(formulas, "A network")
    if is_dask(data):
        raise DataError("A network trains on rows in memory. Compute the Dask DataFrame first.")
    return Source.read(data, formulas, roles, p=p, **reading)


def _retrainable(source: Source, fit: Callable[[Source], Result]) -> Run[Result]:
    return Run(fit(source), retraining=Retraining(source, fit))


def _single(
    formula: str,
    data: Any,
    roles: dict[str, Any],
    p: float,
    how: Training | None,
    reading: dict[str, Any],
) -> GLMFit:
    parsed = parse(formula)
    source = _read(data, [parsed], {"response": parsed.response, **roles}, p, **reading)
    return GLMFit(_retrainable(source, partial(_single_on, parsed, p, how or Training())))


def _single_on(parsed: Formula, p: float, how: Training, source: Source) -> GLMRecord:
    loss = _poisson_loss if p == 1 else _gamma_loss
    networks = {"mean": _train(source, parsed, source.samples.items[0], loss, how)}
    with refitting():
        fit = GLMJob(**_on_features(source, networks), p=p).run().record
    return _finished(fit, source, networks, {} if p == 1 else {"mean": 1})


def poisson(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    offset: Any = None,
    training: Training | None = None,
    **reading: Any,
) -> GLMFit:
    """Fit a network for claim counts (the paper's 4.3).

    The formula's terms are the inputs. `reading` takes `missing`, `invalid` and `threads`. These
    and the other arguments are as in `tweedie.glm`.
    """
    return _single(formula, data, {"exposure": exposure, "offset": offset}, 1, training, reading)


def gamma(
    formula: str,
    data: Any,
    *,
    counts: Any = None,
    offset: Any = None,
    training: Training | None = None,
    **reading: Any,
) -> GLMFit:
    """Fit a network for the size of one claim (the paper's 4.4).

    The left side is the total of `counts` claims, which thus play the part of the exposure. Rows
    with no claim are left out. The other arguments are those of `poisson`.
    """
    return _single(formula, data, {"exposure": counts, "offset": offset}, 2, training, reading)


def frequency_severity(
    frequency: str,
    severity: str,
    data: Any,
    *,
    exposure: Any = None,
    offset: Any = None,
    training: Training | None = None,
    **reading: Any,
) -> FrequencySeverityFit:
    """Fit a Poisson and a gamma network, as one model like `tweedie.frequency_severity`."""
    formulas, how = [parse(frequency), parse(severity)], training or Training()
    roles = {"response": formulas[1].response, "counts": formulas[0].response}
    source = _read(
        data, formulas, roles | {"exposure": exposure, "offset": offset}, None, **reading
    )
    return FrequencySeverityFit(_retrainable(source, partial(_two_on, formulas, how)))


def _two_on(formulas: list[Formula], how: Training, source: Source) -> FrequencySeverityRecord:
    sample: Sample = source.samples.items[0]
    networks = {
        "frequency": _train(source, formulas[0], sample.of_counts(), _poisson_loss, how),
        "severity": _train(source, formulas[1], sample.of_claims(), _gamma_loss, how),
    }
    # Rows with claims alone would choose other bases for unseen levels than all rows do.
    whole = input_rows(sample, formulas[1], source.encoders)[1]
    networks["severity"] = replace(networks["severity"], inputs=whole)
    with refitting():
        fit = FrequencySeverityJob(**_on_features(source, networks), p=None).run().record
    return _finished(fit, source, networks, {"severity": 1})


def tweedie(
    formula: str,
    data: Any,
    *,
    counts: Any,
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    p: float | Sequence[float] | None = None,
    training: Training | None = None,
    **reading: Any,
) -> DoubleGLMFit:
    """Fit one network with the two outputs mu and phi, on the joint likelihood.

    Parameters
    ----------
    p : float or sequence of float, optional
        A number fixes the power. Otherwise a network is trained at each of several powers, by
        default five around the estimate for a constant mean, and `profile()` gives their
        log-likelihoods. The best one's last layer is then refitted with p free.

    The other arguments are those of `poisson` and `tweedie.glm`.
    """
    if counts is None:
        raise DataError(
            "The Tweedie network is trained on the joint likelihood, which needs counts=."
        )
    parsed, how = parse(formula), training or Training()
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    source = _read(data, [parsed], {"response": parsed.response, **roles}, None, **reading)
    return DoubleGLMFit(_retrainable(source, partial(_tweedie_on, parsed, p, how)))


def _tweedie_on(parsed: Formula, p: Any, how: Training, source: Source) -> DoubleRecord:
    def last_layer(network: Network, power: float | None) -> DoubleRecord:
        with refitting():
            return (
                DoubleGLMJob(
                    **_on_features(source, {"mean": network, "dispersion": network}), p=power
                )
                .run()
                .record
            )

    if p is None:
        with refitting():
            pilot = GLMJob(source=source, formulas={"mean": parse("y ~ 1")}, p=None).run().record.p
        given: Any = np.unique(np.clip(pilot + 0.03 * np.arange(-3, 2), 1.01, 1.99))
    else:
        given = np.ravel(p)
    powers = [check_number("p", power, "between 1 and 2", 1, 2) for power in given]
    if not powers:
        raise DataError("p must hold at least one power.")
    tried = [
        _train(source, parsed, source.samples.items[0], _tweedie_loss(q), how, q) for q in powers
    ]
    profile = np.array([(q, last_layer(n, q).loglik) for q, n in zip(powers, tried, strict=True)])
    best = replace(tried[int(profile[:, 1].argmax())], powers=profile)
    fit = last_layer(best, powers[0] if p is not None and np.ndim(p) == 0 else None)
    # Moving phi with the mean leaves the expected counts in balance too.
    return _finished(
        fit, source, {"mean": best, "dispersion": best}, {"mean": 1, "dispersion": 2 - fit.p}
    )
