"""The result that every pricing model returns, with its tests of terms and its output."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tweedie import released
from tweedie.errors import DataError, check_power, counted
from tweedie.fitting.power import Power
from tweedie.frames.table import in_memory
from tweedie.io import envelope
from tweedie.io.writing import FilePath, write_table
from tweedie.report import html, pricing
from tweedie.report.document import Summary
from tweedie.results import hypotheses, state
from tweedie.results.checks import Checks
from tweedie.results.estimates import Totals
from tweedie.results.inputs import Inputs
from tweedie.results.job import Job
from tweedie.results.predictor import Predictor

_TOTALS = {"rows": int, "claim_rows": int} | dict.fromkeys(
    ("exposure", "amount", "square", "claims"), float
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Checks):
    """A fitted pricing model. It never changes.

    Attributes
    ----------
    converged : bool
    deviance : float
        The weighted sum of unit deviances of the rates.
    degrees : float
        The number of regression coefficients, or under a ridge their effective number.
    scale : float
        The dispersion behind the standard errors.
    likelihood : {"joint", "marginal"}
        Whether `loglik` is that of amounts and counts, or of amounts alone.
    link_power : float
    notes : tuple of str
        What was left out or is doubtful: every warning that the fit gave.
    """

    title: ClassVar[str]
    kind: ClassVar[str]
    # The attributes that a saved model holds under their own names, with their types.
    _stored: ClassVar[dict[str, Any]] = {
        "converged": bool,
        "deviance": float,
        "degrees": float,
        "scale": float,
        "likelihood": str,
        "link_power": float,
        "notes": list,
    }

    def _refit_job(self) -> Job[Any]:
        if self._job is None:
            raise DataError(
                "This needs the rows of the fit, which a saved model or a network lacks."
            )
        return self._job

    def profile(self, powers: Iterable[float] | None = None) -> Any:
        """Return the log-likelihood at each of some powers, with all else refitted.

        The default is a grid around an estimated p, or from 1.1 to 1.9.
        """
        return hypotheses.profile(self, powers)

    def drop1(self) -> Any:
        """Test each term that no interaction contains, by refitting without it."""
        return hypotheses.drop1(self)

    def wald_tests(self) -> Any:
        """Test that all coefficients of each term are zero, from their covariance."""
        return hypotheses.wald_tests(self)

    def test_merge(self, factor: str, levels: list[Any]) -> "hypotheses.Comparison":
        """Test whether some levels of a factor can share one relativity."""
        return hypotheses.test_merge(self, factor, levels)

    def _facts(self) -> dict[str, str]:
        """Return the summary's lines that are particular to this model."""
        return {}

    def summary(self) -> Summary:
        """Return the fit at a glance, as text that also displays in a notebook."""
        return Summary(pricing.describe(self))

    def report(self, path: FilePath, data: Any = None) -> None:
        """Write a self-contained HTML report, with its checks on `data` if that is given."""
        html.write_pricing_report(self, path, in_memory(data))

    def export(self, path: FilePath, level: float = 0.95) -> None:
        """Write the rating table as CSV, TSV, xlsx or Parquet, by the path's suffix."""
        write_table(self.relativities(level), path)

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, without its rows, for `tw.load`."""
        envelope.save(path, self.kind, self._state())

    def _state(self) -> dict[str, Any]:
        return {
            **state.packed(self, tuple(self._stored)),
            "parts": [[name, part._state()] for name, part in self._parts.items()],
            "power": state.packed(self._power, ("p", "estimated", "stderr", "compound")),
            "totals": state.packed(self._totals, tuple(_TOTALS)),
            "inputs": state.packed(self._inputs, ("roles", "matrix")),
            "loglik": envelope.pack(self._loglik),
        }

    @classmethod
    def _fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        values = state.unpacked(saved, cls._stored)
        power = {"p": float, "estimated": bool, "stderr": float | None, "compound": bool}
        return values | {
            "notes": tuple(map(str, values["notes"])),
            "_parts": {name: Predictor._from_state(part) for name, part in saved["parts"]},
            "_power": Power(**state.unpacked(saved["power"], power)),
            "_totals": Totals(**state.unpacked(saved["totals"], _TOTALS)),
            "_inputs": Inputs(
                **state.unpacked(saved["inputs"], {"roles": dict, "matrix": list | None})
            ),
            "_loglik": state.unpacked(saved, {"loglik": float | None})["loglik"],
        }

    @classmethod
    def _from_state(cls, saved: dict[str, Any]) -> "Fit":
        fit = cls(**cls._fields_from(saved))
        check_power(fit.p)
        with np.errstate(all="ignore"):
            fit.summary()  # which fails if the parts do not fit together
        return fit

    @classmethod
    def _job_type(cls) -> type[Job[Any]]:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """Rows on a cluster cannot go into a pickle."""
        local = self._job is not None and self._job.source.samples.is_local
        job = self._job.state() if self._job and local else None
        return state.pickled(self._state()) | {"threads": self._inputs.threads, "job": job}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if released.is_released(found):
            values, job = released.fit_fields(found)
            records = {"_power": Power, "_totals": Totals, "_inputs": Inputs}
            values |= {name: record(**values[name]) for name, record in records.items()}
        else:
            values, job = self._fields_from(envelope.check_pickle(found)["model"]), found["job"]
            values["_inputs"] = replace(values["_inputs"], threads=found["threads"])
        if job is not None:
            layouts = [part.layout for part in values["_parts"].values()]
            encoders = {name: e for layout in layouts for name, e in layout.encoders.items()}
            values["_job"] = self._job_type().from_state(job, encoders, values["_inputs"])
        vars(self).update(vars(type(self)(**values)))

    def __repr__(self) -> str:
        return f"<{self.title}: {self.formula}, p = {self.p:.4f}, {counted(self.nobs, 'row')}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
