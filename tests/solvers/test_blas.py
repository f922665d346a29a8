"""The limit on the BLAS's threads, without which a fork in another thread may hang a fit."""

from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401  so that its BLAS is among those found
from threadpoolctl import threadpool_info

from tweedie.solvers.blas import serial_blas


def threads():
    return [x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"]


def test_any_thread_sets_the_limit_and_any_lifts_it():
    before = threads()
    with serial_blas():
        pass
    with ThreadPoolExecutor(1) as pool:
        other = serial_blas()
        pool.submit(other.__enter__).result()
        assert set(threads()) <= {1}
        with serial_blas():
            pool.submit(other.__exit__, None, None, None).result()
            assert set(threads()) <= {1}
        assert threads() == before
