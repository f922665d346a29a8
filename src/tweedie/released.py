"""Pickles from earlier releases, which name classes by the modules that held them then.

This module stands in for those that have moved. The first release also pickled its internal
classes, whose attributes are restated here as today's pickles have them: the saved state, and the
rows' columns. Such a class is unpickled as a bag of attributes, and none of its methods is used.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Attributes:
    """Any internal object."""


class _Times(_Attributes):
    """A column of dates, which differs from any other by its class alone."""


_FORMULA = ("text", "response", "intercept", "terms")


# The packages and modules that are gone.
_PACKAGES = {"fitting", "results"}
_MODULES = {
    *(f"design.{name}" for name in ("expressions", "formula", "frames", "parts")),
    *(f"fitting.{name}" for name in ("linear", "mean", "newton", "passes", "power")),
    *(f"models.{name}" for name in ("estimates", "inputs", "network", "predictor")),
    *(f"reserving.{name}" for name in ("cells", "triangle")),
    *(f"results.{name}" for name in ("fit", "hypotheses", "network", "predictor", "validation")),
}
# Where their classes are now. Any other class of theirs is read for its attributes alone.
_HOMES = {
    "Comparison": "models.hypotheses",
    "CrossValidation": "models.validation",
    "Fit": "models.fit",
    "Network": "fitted.network",
    "Power": "estimation.power",
    "Predictor": "fitted.predictor",
    "Triangle": "triangles.triangle",
}


def _stand_in(name: str) -> type:
    if name in _HOMES:
        found: type = getattr(importlib.import_module(f"tweedie.{_HOMES[name]}"), name)
        return found
    if not name[0].isupper():
        raise AttributeError(name)
    return _Times if name == "Times" else _Attributes


class _Finder:
    """Asked only for a module that no ordinary finder has."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, own = name.partition(".")
        if package != "tweedie" or own not in _PACKAGES | _MODULES:
            return None
        return ModuleSpec(name, self, is_package=own in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _stand_in


def find_moved_modules() -> None:
    sys.meta_path.append(_Finder())


def is_released(pickled: dict[str, Any]) -> bool:
    return "version" not in pickled


def _pick(item: Any, *names: str) -> dict[str, Any]:
    return {name: vars(item)[name] for name in names}


def _packed(item: Any, *names: str) -> dict[str, Any]:
    from tweedie.io.envelope import pack

    attributes = item if isinstance(item, dict) else vars(item)
    return {name: pack(attributes[name]) for name in names}


def _coding(coding: Any) -> dict[str, Any]:
    layout = vars(coding.layout)
    return {
        **_packed(layout["formula"], *_FORMULA),
        "variables": [
            _pick(encoder.variable, "name", "source")
            | _packed(encoder, "levels", "knots", "span", "unused")
            for encoder in layout["encoders"].values()
        ],
        **_packed(coding, "bases", "free", "claimless", "aliased", "exposure", "shrunk"),
    }


def network_state(old: dict[str, Any]) -> dict[str, Any]:
    return _coding(old["inputs"]) | _packed(old, "layers", "losses", "powers")


def predictor_state(old: dict[str, Any]) -> dict[str, Any]:
    return {
        **_coding(old["coding"]),
        **_packed(old, "coefficients"),
        "covariance": _packed(old["covariance"], "diagonal", "factor"),
        "network": old["network"] and old["network"].state(),
    }


def _column(values: Any) -> Any:
    if not isinstance(values, _Attributes):
        return values
    return _pick(values, "codes", "levels", "ordered") | {"times": isinstance(values, _Times)}


def _job_state(job: Any) -> dict[str, Any]:
    (sample,) = job.source.samples.items
    rows = _pick(sample, "total", "weight", "counts", "offset", "kept", "rows_given", "threads")
    for kind in ("values", "keys"):
        rows[kind] = {name: _column(values) for name, values in vars(sample)[kind].items()}
    return {
        "options": {k: x for k, x in vars(job).items() if k not in {"source", "formulas"}},
        "formulas": {part: _pick(formula, *_FORMULA) for part, formula in job.formulas.items()},
        "notes": job.source.notes,
        "rows": rows,
    }


def fit_fields(old: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Return the fields of a fit's record, some as mappings, and the state of its job."""
    unused = {"_variables", "_maximum", "_job"}
    fields = {k.lstrip("_"): x for k, x in old.items() if k not in unused}
    fields |= {name: vars(fields[name]) for name in ("power", "totals", "inputs")}
    fields["maximum"] = fields.pop("loglik", None)
    if not isinstance(fields.get("dispersion", ""), tuple | str):  # it waited to be asked for
        fields["dispersion"] = old.get("_maximum")
    return fields, old["_job"] and _job_state(old["_job"])


def triangle_state(old: dict[str, Any]) -> dict[str, Any]:
    given = {"cumulative": old["_is_cumulative"], "excluded": old["_excluded"]}
    return {**given, **vars(old["_cells"])}
