"""`load`: any saved result."""

import importlib
from typing import Any

from tweedie.errors import DataError
from tweedie.io import envelope
from tweedie.io.writing import FilePath
from tweedie.models.fit import from_state

# A file names its kind, never a module or a class.
_KINDS = {
    "glm": ("models.glm_fit", "GLMFit"),
    "lasso": ("models.lasso", "LassoFit"),
    "gee": ("models.gee", "GEEFit"),
    "double_glm": ("models.double_glm", "DoubleGLMFit"),
    "frequency_severity": ("models.frequency_severity_fit", "FrequencySeverityFit"),
    "reserve": ("reserving.result", "Reserve"),
    "reserves": ("reserving.book", "Reserves"),
}


def load(path: FilePath) -> Any:
    """Open a model or reserve written by its `save`. No code in the file is run.

    Raises
    ------
    DataError
        If the file is cut short, edited, or from a newer version of the library.
    """
    kind, state = envelope.load(path)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise DataError(f"{path} holds a kind of model that this version lacks. Upgrade pytweedie.")
    home, name = _KINDS[kind]
    module = importlib.import_module(f"tweedie.{home}")
    try:
        if kind in {"reserve", "reserves"}:
            return module.from_state(state)
        return from_state(getattr(module, name), state)
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise DataError(
            f"{path} is damaged: its parts do not fit together ({str(error)[:200]})."
        ) from None
