import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tweedie.solvers.blas import serial_blas
from tweedie_core import dense


def test_products_in_pieces_are_the_whole_ones_on_any_threads():
    rng, found = np.random.default_rng(0), []
    tall, square = rng.normal(size=(1203, 300)), rng.normal(size=(300, 300))
    for threads in (1, 3):
        with serial_blas(threads=threads):
            found.append(np.vstack([dense.times(tall, square), dense.squares(tall)]))
    assert_array_equal(*found)
    assert_allclose(found[0], np.vstack([tall @ square, tall.T @ tall]), atol=1e-10)
