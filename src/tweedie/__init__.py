"""Exact, fast Tweedie compound Poisson models for pricing and reserving."""

import importlib
from typing import TYPE_CHECKING, Any

from tweedie import released
from tweedie.distribution import Tweedie
from tweedie.errors import ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from tweedie import datasets, plots, reserving
    from tweedie.boosting import fit_dispersion
    from tweedie.experience.claims import join_claims
    from tweedie.experience.one_way import one_way
    from tweedie.io.tables import read_table
    from tweedie.loading import load
    from tweedie.models.double_glm import double_glm
    from tweedie.models.fit import Fit, compare
    from tweedie.models.frequency_severity import frequency_severity
    from tweedie.models.gee import gee
    from tweedie.models.glm import glm, glm_arrays
    from tweedie.models.lasso import lasso
    from tweedie.models.search import search
    from tweedie.models.validation import cross_validate
    from tweedie.scipy_distribution import tweedie
    from tweedie.tariff.tariff import Tariff, perils, read_tariff
    from tweedie.triangles.reading import read_triangle
    from tweedie.triangles.triangle import Triangle

# Imported on first use, so that `import tweedie` loads NumPy and nothing heavier.
_LAZY = {
    "Fit": "models.fit",
    "Triangle": "triangles.triangle",
    "compare": "models.fit",
    "cross_validate": "models.validation",
    "lasso": "models.lasso",
    "search": "models.search",
    "datasets": "datasets",
    "double_glm": "models.double_glm",
    "fit_dispersion": "boosting",
    "boosting": "boosting",
    "jax": "jax",
    "numpyro": "numpyro",
    "statsmodels": "statsmodels",
    "torch": "torch",
    "neural": "neural",
    "sklearn": "sklearn",
    "frequency_severity": "models.frequency_severity",
    "gee": "models.gee",
    "glm": "models.glm",
    "glm_arrays": "models.glm",
    "join_claims": "experience.claims",
    "one_way": "experience.one_way",
    "Tariff": "tariff.tariff",
    "perils": "tariff.tariff",
    "read_tariff": "tariff.tariff",
    "load": "loading",
    "plots": "plots",
    "read_table": "io.tables",
    "read_triangle": "triangles.reading",
    "reserving": "reserving",
    "tweedie": "scipy_distribution",
}

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "Tariff",
    "Triangle",
    "Tweedie",
    "compare",
    "cross_validate",
    "datasets",
    "double_glm",
    "fit_dispersion",
    "frequency_severity",
    "gee",
    "glm",
    "glm_arrays",
    "join_claims",
    "lasso",
    "load",
    "one_way",
    "perils",
    "plots",
    "read_table",
    "read_tariff",
    "read_triangle",
    "reserving",
    "search",
    "tweedie",
]

released.find_moved_modules()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("pytweedie")
    if name not in _LAZY:
        raise AttributeError(f"module 'tweedie' has no attribute {name!r}")
    module = importlib.import_module(f"tweedie.{_LAZY[name]}")
    globals()[name] = module if _LAZY[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
