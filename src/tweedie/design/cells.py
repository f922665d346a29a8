"""The cells that occur in a random effect of several factors, where most of them do not.

A cell without rows has the effect 0, so it needs no column. Models nested in makes are the type.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tweedie.design.encoders import Encoder
from tweedie.design.sample import Sample
from tweedie.formula.grammar import Formula
from tweedie.frames.columns import code_type
from tweedie.frames.parts import Parts
from tweedie_core.scans import levels_seen

# A product of fewer cells than this keeps them all, as does one in which half occur.
_FEW_CELLS = 1000
_LARGEST_TABLE = 4_000_000  # past which cells are found by hashing
_MOST_CELLS = 2**62

Codes = NDArray[Any]


def joint_codes(codes: Sequence[Codes], shape: Sequence[int]) -> Codes:
    """Return the number of each cell, with the last factor as the fastest digit."""
    joint, size = codes[0], prod(shape)
    for own, levels in zip(codes[1:], shape[1:], strict=True):
        joint = joint.astype(code_type(size) if size < 2**31 else np.int64) * levels + own
    return joint


def places(cells: Codes, codes: Sequence[Codes], shape: Sequence[int]) -> Codes:
    """Return the place among `cells` of each row's, or -1."""
    known, joint = joint_codes(list(cells), shape), joint_codes(codes, shape)
    if prod(shape) > min(_LARGEST_TABLE, 100 * joint.size):
        return np.asarray(pd.Index(known).get_indexer(joint), code_type(known.size))
    table = np.full(prod(shape), -1, code_type(known.size))
    table[known] = np.arange(known.size)
    return table.take(joint)


def _shape(factors: Sequence[Encoder]) -> list[int]:
    return [len(encoder.levels or []) for encoder in factors]


def _occurring(sample: Sample, factors: list[Encoder]) -> Codes:
    shape = _shape(factors)
    joint = joint_codes([e.codes(sample.values[e.variable.name]) for e in factors], shape)
    if prod(shape) > _LARGEST_TABLE:
        return np.asarray(pd.unique(joint))
    return np.flatnonzero(levels_seen(joint, prod(shape))[:-1])


def _listing(encoder: Encoder, term: tuple[str, ...], joint: Codes, shape: list[int]) -> Encoder:
    cells = np.array(np.unravel_index(np.unique(joint), shape))
    return replace(encoder, cells=encoder.cells | {term: cells})


def with_cells(
    encoders: Mapping[str, Encoder], formulas: list[Formula], samples: Parts[Sample]
) -> dict[str, Encoder]:
    """Return the encoders with the cells of each sparse term that no other term contains."""
    found, terms = dict(encoders), [term for formula in formulas for term in formula.terms]
    random = (t for f in formulas for t in f.tuned if len(t) > 1 and f.prior(t).is_exchangeable)
    for term in dict.fromkeys(random):
        shape = _shape(factors := [encoders[name] for name in term])
        if not _FEW_CELLS < prod(shape) < _MOST_CELLS or any(set(term) < set(t) for t in terms):
            continue
        own = _listing(found[term[0]], term, np.hstack(samples.collect(_occurring, factors)), shape)
        if 2 * own.cells[term].shape[1] < prod(shape):
            found[term[0]] = own
    return found


def recoded(encoders: Mapping[str, Encoder], new: Encoder) -> dict[str, Encoder]:
    """Return the encoders with one of them replaced by another that merges some of its levels."""
    name, found = new.variable.name, {**encoders, new.variable.name: new}
    codes = np.array(list(map(new.position, encoders[name].levels or [])))
    for term, cells in (item for encoder in encoders.values() for item in encoder.cells.items()):
        if name in term:
            own = [codes[x] if other == name else x for other, x in zip(term, cells, strict=True)]
            shape = _shape([found[other] for other in term])
            found[term[0]] = _listing(found[term[0]], term, joint_codes(own, shape), shape)
    return found
