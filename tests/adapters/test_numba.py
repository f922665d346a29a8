import subprocess
import sys

import numpy as np
import pytest

import support
from tweedie_core import ufuncs

numba = pytest.importorskip("numba")
pytestmark = pytest.mark.slow

MODULE = """
import numba
import numpy as np
from tweedie_core.ufuncs import logpdf

@numba.njit(parallel=True, cache=True)
def twice_the_loglik(y, mu):
    total = 0.0
    for i in numba.prange(y.size):
        total += logpdf(y[i], mu, 3, 1.5)
    return total + logpdf(y, mu, 3, 1.5).sum()

print(twice_the_loglik(np.array([0.0, 1, 5]), 2.0), len(twice_the_loglik.stats.cache_hits))
"""


def test_a_parallel_function_is_cached_for_the_next_process(tmp_path):
    (tmp_path / "module.py").write_text(MODULE)
    right = 2 * support.marginal_logpdf([0, 1, 5], 2, 3, 1.5).sum()
    for hits in (0, 1):
        printed = subprocess.check_output([sys.executable, tmp_path / "module.py"], text=True)
        assert list(map(float, printed.split())) == pytest.approx([right, hits], rel=1e-13)


def test_every_ufunc_at_a_point():
    calls = [
        f"ufuncs.{name}(x, *{(1, 2, 3, 1.5)[5 - getattr(ufuncs, name).nin :]})"
        for name in ufuncs.__all__
    ]
    plain = eval(f"lambda x: ({', '.join(calls)})", {"ufuncs": ufuncs})
    assert numba.njit(plain)(0.75) == plain(0.75)


def test_arrays_broadcast_and_keep_single_precision():
    def plain(y, n, mu, p):
        return ufuncs.joint_logpdf(y, n, mu, 3, p), ufuncs.unit_deviance(
            y, y[::-1], y + np.float32(1)
        )

    given = np.arange(1, 4, dtype=np.float32), np.array([[1], [2]]), np.array([2, -1, 4.0]), 1.5
    for found, right in zip(numba.njit(plain)(*given), plain(*given), strict=True):
        np.testing.assert_array_equal(found, right, strict=True)
    with pytest.raises(numba.TypingError):
        numba.njit(lambda: ufuncs.logpdf("1", 2, 3, 1.5))()
