"""The records in a fit as plain data, and back. The keys here are part of the saved format."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie import released
from tweedie.design.coding import Coding
from tweedie.design.encoders import Encoder
from tweedie.design.layout import Layout
from tweedie.design.usage import Spread, Usage
from tweedie.estimation.variance_components import Shrunk
from tweedie.formula.grammar import Formula, Variable
from tweedie.io.envelope import VERSION, check_pickle, pack, unpack
from tweedie.solvers.covariance import Covariance
from tweedie.terms.maps import Borders, Evidence, Map, Positions

_CODING = ("bases", "free", "claimless", "aliased", "exposure", "shrunk")
_ENCODER = ("levels", "knots", "span", "unused")
_SHRUNK = dict.fromkeys(("degrees", "penalty", "sd", "p_value"), float) | {
    "credibility": np.ndarray
}
_SIZES = {"range": float, "own_sd": float}
_EVIDENCE = {"weights": np.ndarray, "information": np.ndarray, "scale": float}
_SPREAD = {"values": np.ndarray, "exposure": np.ndarray, "high": float, "is_whole": bool}


def packed(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: pack(getattr(source, name)) for name in names}


def unpacked(state: dict[str, Any], types: dict[str, Any]) -> dict[str, Any]:
    """Return the named values, each checked against its type."""
    values = {name: unpack(state[name]) for name in types}
    for name, kind in types.items():
        if not isinstance(values[name], int | float if kind is float else kind):
            raise TypeError(f"{name} has the wrong type")
    return values


def covariance_state(covariance: Covariance) -> dict[str, Any]:
    return packed(covariance, ("diagonal", "factor", *["links"] * (covariance.links is not None)))


def covariance_from(state: dict[str, Any], columns: int) -> Covariance:
    names = ("diagonal", "factor", *["links"] * ("links" in state))
    covariance = Covariance(**unpacked(state, dict.fromkeys(names, np.ndarray)))
    if covariance.diagonal.shape != (columns,) or covariance.factor.shape[:-1] != (columns,):
        raise ValueError("the covariance does not match the terms")
    return covariance


def _shrunk_state(shrunk: Shrunk) -> dict[str, Any]:
    found = packed(shrunk, tuple(_SHRUNK))
    if shrunk.evidence is None:
        return found
    return found | packed(shrunk, tuple(_SIZES)) | packed(shrunk.evidence, tuple(_EVIDENCE))


def _shrunk_from(state: dict[str, Any], found: Map | None, columns: slice) -> Shrunk:
    if found is None:
        return Shrunk(**unpacked(state, _SHRUNK))
    evidence = Evidence(**unpacked(state, _EVIDENCE))
    shapes = evidence.weights.shape, evidence.information.shape
    if shapes != (found.start(1).shape, (columns.stop - columns.start,)) or not (
        (evidence.weights > 0).all() and (evidence.information >= 0).all()
    ):
        raise ValueError("a field does not match its map")
    return Shrunk(**unpacked(state, _SHRUNK | _SIZES), evidence=evidence)


def later_state(terms: dict[tuple[str, ...], Shrunk], usage: Usage) -> dict[str, Any]:
    """Return the parts of a predictor that the first release did not have."""
    found = {
        "shrunk_terms": [[term, _shrunk_state(x)] for term, x in terms.items()],
        "spreads": [[text, packed(x, tuple(_SPREAD))] for text, x in usage.known.items()],
        "crossed": [[label, pack(x)] for label, x in usage.crossed.items()],
    }
    return {name: items for name, items in found.items() if items}


def later_from(
    state: dict[str, Any], layout: Layout
) -> tuple[dict[tuple[str, ...], Shrunk], Usage]:
    saved = {tuple(term): x for term, x in state.get("shrunk_terms", [])}
    if saved.keys() != set(layout.formula.tuned):
        raise ValueError("the penalties do not match the terms")
    terms = {
        t: _shrunk_from(x, layout.encoders[t[0]].map, layout.span(t)) for t, x in saved.items()
    }
    usage = Usage()
    usage.known = {text: Spread(**unpacked(x, _SPREAD)) for text, x in state.get("spreads", [])}
    usage.crossed = {label: unpack(x) for label, x in state.get("crossed", [])}
    return terms, usage


def _later_keys(encoder: Encoder) -> dict[str, Any]:
    """Return what the first release did not store. A variable without "reading" keeps its own."""
    used = {"merged": bool(encoder.merged), "means": bool(encoder.means.size)}
    used |= {name: getattr(encoder, name) is not None for name in ("filler", "origin")}
    keys = packed(encoder, tuple(name for name in used if used[name]))
    if encoder.cells:
        keys["cells"] = [[term, pack(codes.astype(float))] for term, codes in encoder.cells.items()]
    if isinstance(encoder.map, Positions):
        keys["map"] = pack(encoder.map.coordinates)
    elif isinstance(encoder.map, Borders):
        keys["map"] = pack(encoder.map.pairs.astype(float))
    return keys if encoder.variable.released else keys | {"reading": 2}


def coding_state(coding: Coding) -> dict[str, Any]:
    return {
        **packed(coding.layout.formula, ("text", "response", "intercept", "terms")),
        "variables": [
            {"name": name, "source": encoder.variable.source, **packed(encoder, _ENCODER)}
            | _later_keys(encoder)
            for name, encoder in coding.layout.encoders.items()
        ],
        **packed(coding, _CODING),
    }


def _map_from(state: dict[str, Any], variable: Variable, size: int) -> Map:
    saved = unpacked(state, {"map": np.ndarray})["map"]
    if "neighbours" in variable.options:
        low, high = pairs = saved.astype(np.intp)
        if not ((low >= 0) & (low < high) & (high < size)).all():
            raise ValueError("a border is not between two places")
        return Borders((), size, pairs)
    if saved.shape != (size, 2) or np.isinf(saved).any() or np.isnan(saved).all():
        raise ValueError("the positions do not match the places")
    return Positions(
        (), saved, [x.text for x in variable.beside.values()], "lon" in variable.options
    )


def _encoder_from(state: dict[str, Any]) -> Encoder:
    types = {
        "name": str,
        "source": str,
        "levels": list | None,
        "knots": np.ndarray,
        "span": list,
        "unused": list,
    }
    values = unpacked(state, types)
    name, source = values.pop("name"), values.pop("source")
    found = [Variable.column(name)] if source == f"`{name}`" else Variable.parse(source)
    variable = next((each for each in found if each.name == name), found[0])
    if variable.name.replace("`", "") == name:  # format 2 dropped those in quoted text too
        variable = replace(variable, name=name)
    if variable.name != name or not all(
        isinstance(x, str | int | float) for x in values["levels"] or []
    ):
        raise ValueError("a variable does not match its name or levels")
    low, high = map(float, values.pop("span"))
    later = {"merged": dict, "means": np.ndarray, "filler": float, "origin": float}
    values |= unpacked(state, {key: kind for key, kind in later.items() if key in state})
    values["cells"] = {tuple(t): unpack(x).astype(np.intp) for t, x in state.get("cells", [])}
    if variable.prior.is_mapped:
        values["map"] = _map_from(state, variable, len(values["levels"]))
    return Encoder(replace(variable, released="reading" not in state), span=(low, high), **values)


def coding_from(state: dict[str, Any]) -> Coding:
    encoders = {
        encoder.variable.name: encoder for encoder in map(_encoder_from, state["variables"])
    }
    about = unpacked(state, {"text": str, "response": str | None, "intercept": bool, "terms": list})
    about["terms"] = tuple(map(tuple, about["terms"]))
    layout = Layout(
        Formula(**about, variables={name: e.variable for name, e in encoders.items()}), encoders
    )
    for block in (block for block in layout.blocks if block.cells is not None):
        if (np.diff(np.ravel_multi_index(tuple(block.cells), block.shape)) <= 0).any():
            raise ValueError("a term's cells are out of order")
    arrays = dict.fromkeys(("free", "claimless", "aliased", "exposure"), np.ndarray)
    values = unpacked(state, {"bases": dict, "shrunk": list, **arrays})
    for position, name in enumerate(arrays):
        if (values[name].shape, values[name].dtype) != (
            (layout.columns,),
            bool if position < 3 else float,
        ):
            raise ValueError(f"{name} does not match the terms")
    for name, encoder in encoders.items():
        if encoder.levels is not None and values["bases"][name] not in range(len(encoder.levels)):
            raise ValueError("a base is not a level")
    return Coding(layout, **values)


def steps_from(saved: list[dict[str, Any]]) -> list[dict[str, Any]]:
    types = {"part": str, "term": str, "kind": str, "columns": list, "cells": int}
    return [unpacked(step, types | {"evidence": float, "needed": float}) for step in saved]


def pickled(state: dict[str, Any]) -> dict[str, Any]:
    return {"version": VERSION, "model": state}


def unpickled(
    found: dict[str, Any], restate: Callable[[dict[str, Any]], dict[str, Any]]
) -> dict[str, Any]:
    """Return the state in a pickle. `restate` gives it for a released one."""
    return restate(found) if released.is_released(found) else dict(check_pickle(found)["model"])
