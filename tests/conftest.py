import pytest
from hypothesis import HealthCheck, settings

import support

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def policies():
    return support.policies()


@pytest.fixture
def at_maximum(monkeypatch):
    """Leave a model with re() at its maximum, which is what other programs report."""
    monkeypatch.setattr("tweedie.models.balance.random_terms", lambda part: [])


@pytest.fixture(params=support.INSTRUCTION_SETS)
def instructions(request, monkeypatch):
    """Run the test on each kind of vector code that this processor has."""
    monkeypatch.setattr(
        "tweedie_core.parallel.level", support.INSTRUCTION_SETS.index(request.param)
    )
