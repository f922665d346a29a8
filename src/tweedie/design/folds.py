"""Which fold each row is held out in. It does not depend on how the rows are partitioned."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.design.encoders import natural_order
from tweedie.design.grouping import group_columns, group_keys, has_groups, row_hashes
from tweedie.design.sample import Reading, Request, Sample
from tweedie.design.source import as_parts
from tweedie.errors import DataError, check_count, counted
from tweedie.frames.columns import factorise, is_missing, read_column
from tweedie.frames.parts import Parts

Labels = NDArray[np.int16]
_MOST_FOLDS = 1000
_RUN = 2**20
_FEW_GROUPS = 20_000  # up to which they are dealt out by size, and past which by chance


def _with_keys(sample: Sample, keys: dict[str, Any]) -> Sample:
    own = {}
    for name, column in keys.items():
        if len(column) not in {sample.rows_given, sample.total.size}:
            raise DataError(
                f"{name}= has {len(column):,} values for {counted(sample.rows_given, 'row')}."
            )
        own[name] = column if len(column) == sample.total.size else column[sample.kept]
        if missing := int(is_missing(own[name]).sum()):
            raise DataError(f"{name}= is missing in {counted(missing, 'row')}, which have no fold.")
    return replace(sample, keys=own)


def _with_columns(part: tuple[Any, Sample], request: Request) -> Sample:
    return _with_keys(part[1], Reading(part[0], request).keys)


def _keyed(samples: Parts[Sample], frame: Any, keys: dict[str, Any]) -> Parts[Sample]:
    if frame is not None:
        frames, request = as_parts(frame, Request([], {}, keys=keys), 1)
        return frames.zip(samples).map(_with_columns, request)
    if any(isinstance(given, str) for given in keys.values()):
        raise DataError("This fit no longer has its frame. Give one value per row, not a name.")
    return samples.map(_with_keys, {name: read_column(given, name) for name, given in keys.items()})


def _mixed(numbers: Any, seed: int) -> Any:
    return pd.util.hash_array(np.asarray(numbers, np.uint64) ^ np.uint64(seed))


def _kinds(sample: Sample) -> tuple[int, int]:
    return sample.nonzero.size, sample.total.size - sample.nonzero.size


def _dealt(first: int, count: int, total: int, folds: int, seed: list[int]) -> Labels:
    """Return the folds of `count` of `total` rows, from the `first`, shuffled in long runs.
    In short ones, a file that is sorted by a factor would give each fold an even share of every
    level's claims, and the other folds would foretell it."""
    runs = [np.zeros(0, np.int16)]
    for start in range(first - first % _RUN, first + count, _RUN):
        turns = (np.arange(start, min(start + _RUN, total)) % folds).astype(np.int16)
        runs.append(np.random.default_rng([*seed, start]).permutation(turns))
    return np.concatenate(runs)[first % _RUN :][:count]


def _evenly(part: tuple[Sample, Any], totals: list[int], folds: int, seed: int) -> Labels:
    """The folds share the rows with a claim evenly, and the others too."""
    sample, before = part
    labels = np.empty(sample.total.size, np.int16)
    for k, rows in enumerate((sample.nonzero, np.flatnonzero(sample.total == 0))):
        labels[rows] = _dealt(int(before[k]), rows.size, totals[k], folds, [seed, k])
    return labels


def _hashes(sample: Sample, seed: int) -> Any:
    return _mixed(row_hashes(group_columns(sample)), seed)


def _group_sizes(hashes: Any) -> Any:
    sizes = pd.Series(hashes).value_counts(sort=False)
    return sizes if len(sizes) <= _FEW_GROUPS else None


def _looked_up(hashes: Any, table: Any, folds: int) -> Labels:
    labels = hashes % np.uint64(folds) if table is None else table.reindex(hashes)
    return np.asarray(labels, np.int16)


def _by_group(samples: Parts[Sample], folds: int, seed: int) -> Parts[Labels]:
    hashes = samples.map(_hashes, seed)
    found, table = hashes.collect(_group_sizes), None
    sizes = None if any(x is None for x in found) else pd.concat(found).groupby(level=0).sum()
    if sizes is not None and len(sizes) <= _FEW_GROUPS:
        if len(sizes) < folds:
            raise DataError(f"{counted(len(sizes), 'group')} cannot fill {folds} folds.")
        order, turn = sizes.sort_values(ascending=False, kind="stable").index, np.arange(len(sizes))
        table = pd.Series(
            np.minimum(turn % (2 * folds), ~turn % (2 * folds)), order
        )  # there and back
    return hashes.map(_looked_up, table, folds)


def _given_levels(sample: Sample) -> list[Any]:
    column = factorise(sample.keys["folds"])
    return [column.levels[k] for k in np.unique(column.codes)[: _MOST_FOLDS + 1]]


def _given_labels(sample: Sample, names: list[Any]) -> Labels:
    column, places = factorise(sample.keys["folds"]), {name: k for k, name in enumerate(names)}
    labels = np.array([places.get(level, 0) for level in column.levels], np.int16)
    return np.asarray(labels[column.codes])


def assign(
    samples: Parts[Sample], frame: Any, folds: Any, groups: Any, rng: Any
) -> tuple[Parts[Labels], list[Any]]:
    """Return each row's fold, and their names. Without `groups`, any clusters of the fit serve."""
    if not isinstance(folds, Integral | float | None):
        if groups is not None:
            raise DataError("Give groups= with a number of folds, not with each row's own.")
        samples = _keyed(samples, frame, {"folds": folds})
        names = sorted(
            {x for part in samples.collect(_given_levels) for x in part}, key=natural_order
        )
        if not 2 <= len(names) <= _MOST_FOLDS:
            raise DataError(f"folds= must have from 2 to {_MOST_FOLDS:,} different values.")
        return samples.map(_given_labels, names), names
    count, seed = (
        check_count("folds", folds, 2, _MOST_FOLDS),
        int(np.random.default_rng(rng).integers(2**63)),
    )
    names = list(range(1, count + 1))
    if groups is not None:
        return _by_group(_keyed(samples, frame, group_keys(groups)), count, seed), names
    if has_groups(samples):
        return _by_group(samples, count, seed), names
    kinds = np.array(samples.collect(_kinds))
    if kinds[:, 0].sum() < count:
        raise DataError(
            f"{counted(kinds[:, 0].sum(), 'row')} with a claim cannot fill {count} folds."
        )
    parts = samples.beside(list(kinds.cumsum(axis=0) - kinds))
    return parts.map(_evenly, kinds.sum(axis=0).tolist(), count, seed), names
