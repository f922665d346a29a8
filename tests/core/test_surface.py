"""What other libraries rely on: out=, errors in place of crashes, threads and fork."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import support
import tweedie as tw
import tweedie_core as core
from tweedie_core import scalar

FOUR_ARGUMENTS = [
    "logpdf",
    "logcdf",
    "logsf",
    "cdf",
    "sf",
    "ppf",
    "isf",
    "stop_loss",
    "limited_mean",
    "tvar",
    "crps",
]
POSITIVE = (
    st.floats(5e-324, 1.7e308) | support.log_uniform(1e-300, 1e300) | support.log_uniform(1e-3, 1e3)
)
POWERS = (
    st.sampled_from([0.0, 1.0, 2.0, 3.0, 1 + 2e-16, 2 - 2e-16, 2 + 4e-16, 1.5])
    | st.floats(1, 2)
    | st.floats(2, 100)
)


@pytest.mark.parametrize("name", FOUR_ARGUMENTS)
def test_out_and_the_scalar_functions(name):
    function, x = getattr(core, name), np.linspace(0.1, 0.9, 6).reshape(2, 3)
    expected = [[getattr(scalar, name)(value, 2, 0.5, 1.5) for value in row] for row in x]
    for out in (np.empty((2, 3)), np.empty((3, 2)).T, np.empty((2, 6))[:, ::2], x):
        assert function(x, 2, 0.5, 1.5, out=out) is out
        np.testing.assert_allclose(out, expected, rtol=1e-14)
    for wrong in (np.empty(6), np.empty((2, 3), np.float32), np.broadcast_to(0.0, (2, 3)), [0.0]):
        with pytest.raises(ValueError, match="out must be"):
            function(0.5 + 0 * x, 2, 0.5, 1.5, out=wrong)


@settings(max_examples=400)
@given(POSITIVE, POSITIVE, POSITIVE, POWERS, st.floats(0, 1))
def test_valid_arguments_never_give_nan(y, mu, phi, p, q):
    assert not np.isnan(core.logpdf(y, mu, phi, p))
    assert not np.isnan(core.unit_deviance(y, mu, p))
    assert 0 <= core.cdf(y, mu, phi, p) <= 1
    assert core.logsf(y, mu, phi, p) <= 0
    assert not np.isnan(core.ppf(q, mu, phi, p))
    assert core.stop_loss(y, mu, phi, p) >= 0
    assert core.limited_mean(y, mu, phi, p) >= (0 if p else -np.inf)
    if 1 < p < 2:
        assert core.expected_count(y, phi, p) >= 1


ODD = st.sampled_from(
    [None, "1", b"1", [], [[1.0], [1.0, 2.0]], {}, 1j, 10**400, np.ones((2, 0)), np.ones(3, ">f8"),
     np.ones(3, np.float16), np.ones(25, np.uint8)[1:].view(np.float64), np.ones(7)[::-3],
     np.array([1.5, None]), np.ma.masked_equal([1.0, 2.0], 2), np.full(2000, 1.5)]
)  # fmt: skip


@settings(max_examples=600)
@given(
    st.sampled_from(
        sorted(set(core.__all__) - {"instruction_set", "get_include", "get_library", "ufuncs"})
    ),
    st.lists(st.floats() | POWERS | ODD, min_size=5, max_size=5),
)
def test_any_argument_gives_an_array_or_a_value_error(name, arguments):
    count = {"joint_logpdf": 5, "unit_deviance": 3, "expected_count": 3, "rvs": 3}.get(name, 4)
    if name in {"ppf", "isf", "tvar", "crps", "logcdf_gradient", "logsf_gradient"}:
        arguments = [a[:2] if isinstance(a, np.ndarray) else a for a in arguments]
    try:
        result = getattr(core, name)(*arguments[:count])
    except ValueError as error:
        assert str(error)
    else:
        assert (result.hessian if name == "loglik_derivatives" else result).dtype == np.float64


def work(_):
    y = np.linspace(0.01, 9, 600_000)
    fit = tw.glm(support.FORMULA, support.policies(60_000), exposure="exposure", threads=2)
    return core.logpdf(y, 2, 1, 1.5, threads=2).sum(), fit.p


def test_calls_from_several_threads_agree():
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(4))) == {work(0)}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:.*JAX is multithreaded:RuntimeWarning")
def test_calls_work_after_fork():
    expected, context = work(0), multiprocessing.get_context("fork")
    child = context.Process(target=lambda: os._exit(work(0) != expected))
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0


def test_the_instruction_set_can_be_chosen():
    code = "import tweedie_core as core; print(core.instruction_set())"
    run = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"TWEEDIE_INSTRUCTIONS": "portable"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout.strip() == "portable"
