"""Fit a portfolio from Parquet on worker processes whose memory is capped below its size."""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client

import tweedie as tw
from tweedie.frames.partitions import DaskParts

PARTITION = 500_000
CURVES = tw.datasets.TARIFF_CURVES
# The portfolio, its factors and numbers, and the formula's terms.
LINEAR = (
    tw.datasets.motor,
    [*tw.datasets.MOTOR_FACTORS, *tw.datasets.MOTOR_NUMERIC],
    tw.datasets.MOTOR_TERMS,
)
SMOOTH = (
    tw.datasets.tariff,
    [*tw.datasets.TARIFF_FACTORS, "postcode", *CURVES],
    " + ".join([*tw.datasets.TARIFF_FACTORS, *(f"s({name})" for name in CURVES), "re(postcode)"]),
)
ROUNDS = {
    "account": "read and check",
    "_describe": "agree on levels",
    "survey": "encode and survey",
    "subset_sums": "a pass over the claims",
    "mean_sums": "an iteration over all rows",
    "cheap_sums": "the same, without the matrix",
    "of": "the knots: a column's outline",
    "below": "the knots: rows below trials",
    "within": "the knots: values near them",
    "_numeric_texts": "look for numbers that became text",
    "_largest": "the largest claims",
    "fitted_total": "the fitted total",
    "_scored": "the pooled scale",
    "_extents": "the numbers' ranges",
    "_exposures": "the exposure along them",
    "claims_misfit": "the deviance of the claims",
    "claims_likelihood": "their likelihood, for phi",
}


def write(seed, folder, portfolio, columns):
    frame = portfolio(PARTITION, seed)[[*columns, "exposure", "amount"]]
    factors = list(frame.select_dtypes("category"))
    frame.to_parquet(Path(folder, f"part.{seed}.parquet"), compression=None, use_dictionary=factors)
    return frame.memory_usage().sum()


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return next(each.bytes_sent for name, each in counters.items() if name.startswith("lo"))


def record():
    """Return the count, seconds and bytes of each kind of round on the partitions, as they come."""
    rounds = defaultdict(lambda: np.zeros(3))

    def recorded(method):
        def run(self, function, *arguments):
            start, sent = time.perf_counter(), loopback_bytes()
            results = method(self, function, *arguments)
            name = ROUNDS.get(function.__name__, function.__name__)
            rounds[name] += 1, time.perf_counter() - start, loopback_bytes() - sent
            return results

        return run

    DaskParts.collect, DaskParts.total = recorded(DaskParts.collect), recorded(DaskParts.total)
    return rounds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--memory", type=float, default=1.2, help="GB for each of two workers")
    parser.add_argument("--smooths", action="store_true", help="five, and a random postcode")
    options = parser.parse_args()
    portfolio, columns, terms = SMOOTH if options.smooths else LINEAR
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": f"{options.memory} GB"}
    dask.config.set({"distributed.worker.memory.spill-compression": False})
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(**workers, host="127.0.0.1", dashboard_address=None, silence_logs=50) as client,
    ):
        seeds = range(options.rows // PARTITION)
        size = sum(client.gather(client.map(lambda k: write(k, folder, portfolio, columns), seeds)))
        print(
            f"{options.rows:,} rows, {size / 1e9:.2f} GB in memory; the workers may hold "
            f"{2 * options.memory:g} GB"
        )
        rounds = record()
        start = time.perf_counter()
        fit = tw.glm(f"amount ~ {terms}", dd.read_parquet(folder), exposure="exposure", p=1.6)
        seconds = time.perf_counter() - start
    for name, (count, taken, sent) in rounds.items():
        each = f"{sent / 1e6 / count / len(seeds):6.2f} MB a partition and round"
        print(f"  {name:34}{count:3.0f} x{taken:7.1f} s{sent / 1e6:8.1f} MB sent,{each}")
    print(
        f"Fitted in {seconds:.0f} s. Converged: {fit.converged}. Scale {fit.scale:.2f}; the "
        "truth is 200."
    )


if __name__ == "__main__":
    main()
