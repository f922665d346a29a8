"""The limit on the BLAS's threads, without which a fork in another thread may hang a fit."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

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


def test_ctrl_c_is_not_lost_while_the_libraries_are_found():
    code = """
        import ctypes, signal, threadpoolctl
        from tweedie.solvers import blas

        def interrupted():
            ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
            return threadpoolctl.ThreadpoolController()

        signal.signal(signal.SIGINT, signal.default_int_handler)
        blas.ThreadpoolController = interrupted
        with blas.serial_blas():
            print("went on")
    """
    done = subprocess.run(
        [sys.executable, "-c", dedent(code)], capture_output=True, text=True, check=False
    )
    assert not done.stdout
    assert done.stderr.rstrip().endswith("KeyboardInterrupt")
