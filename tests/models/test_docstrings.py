"""The manual's reference is made from the results' docstrings."""

from inspect import getdoc

import pytest

import tweedie as tw
from tweedie.models.double_glm import DoubleGLMFit
from tweedie.models.frequency_severity_fit import FrequencySeverityFit
from tweedie.models.gee import GEEFit
from tweedie.models.lasso import LassoFit


@pytest.mark.parametrize("result", [GEEFit, LassoFit, DoubleGLMFit, FrequencySeverityFit])
def test_every_public_member_is_described(result):
    bare = [
        f"{layer.__name__}.{name}"
        for layer in result.__mro__
        if issubclass(layer, tw.Fit)
        for name, member in vars(layer).items()
        if not (name.startswith("_") or member.__doc__ or f"\n{name} : " in getdoc(layer))
    ]
    assert not bare
