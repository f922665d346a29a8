"""Growth with the rows, the gain from a second thread, and the distance from memory bandwidth."""

import statistics
from functools import partial

import numpy as np

import tweedie as tw
from cases import P, fit
from harness import duration, measure, once
from tweedie_core import parallel
from tweedie_core.matrix import Matrix, Term


def report():
    for name, terms in (("tariff", tw.datasets.TARIFF_TERMS), ("motor", tw.datasets.MOTOR_TERMS)):
        print(f"\nThe fixed-p GLM of the {name} portfolio as the rows grow")
        for rows in (100_000, 1_000_000, 10_000_000):
            data = getattr(tw.datasets, name)(rows)
            _, seconds, peak = measure(partial(fit, data, [terms], p=P))
            print(f"  {rows:>12,} rows{duration(seconds):>12}{peak:8,.0f} MB", flush=True)

    # The largest frame fits in no cache.
    factors = sorted(tw.datasets.MOTOR_FACTORS.items(), key=lambda item: item[1])
    terms = [Term(data[name].array.codes, levels) for name, levels in factors]
    numbers = [data[name].to_numpy() for name in (*tw.datasets.MOTOR_NUMERIC, "exposure")]
    matrix, arrays = Matrix(rows, numbers[:-1], terms), numbers + [term.codes for term in terms]
    loss = {
        "coefficients": np.zeros(matrix.columns),
        "a": numbers[-1],
        "alpha": 0.4,
        "curvature_u": 0.4,
    }
    work = {
        "pass, one thread": lambda: matrix.sums(1, **loss),
        "pass, two threads": lambda: matrix.sums(2, **loss),
        "plain read, two threads": lambda: parallel.run(
            np.max, [h for a in arrays for h in np.split(a, 2)], 2
        ),
    }
    times = np.array([[once(each)[1] for each in work.values()] for _ in range(15)])
    size = sum(array.nbytes for array in arrays)
    print(f"\nOne pass over {rows:,} rows ({size / 1e6:,.0f} MB)")
    for name, seconds in zip(work, np.median(times, axis=0), strict=True):
        print(f"  {name:26}{duration(seconds):>10}{size / seconds / 1e9:8.1f} GB/s")
    print(
        f"  two threads against one: {statistics.median(times[:, 0] / times[:, 1]):.2f}x "
        "(target 1.8x)"
    )
