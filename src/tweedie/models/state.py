"""A fitted predictor as plain data, and back. The keys here are part of the saved format."""

from typing import Any

import numpy as np

from tweedie.design.coding import Coding
from tweedie.design.encoders import Encoder
from tweedie.design.formula import Formula, Variable
from tweedie.design.layout import Layout
from tweedie.fitting.linear import Covariance
from tweedie.io.envelope import pack, unpack
from tweedie.models.network import Network
from tweedie.models.predictor import Predictor

_CODING = ("bases", "free", "claimless", "aliased", "exposure", "shrunk")
_NETWORK = {"layers": list, "losses": np.ndarray, "powers": np.ndarray}
_ENCODER = ("levels", "knots", "span", "unused")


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
    return packed(covariance, ("diagonal", "factor"))


def covariance_from(state: dict[str, Any], columns: int) -> Covariance:
    covariance = Covariance(**unpacked(state, {"diagonal": np.ndarray, "factor": np.ndarray}))
    if covariance.diagonal.shape != (columns,) or covariance.factor.shape[:-1] != (columns,):
        raise ValueError("the covariance does not match the terms")
    return covariance


def _coding_state(coding: Coding) -> dict[str, Any]:
    return {
        **packed(coding.layout.formula, ("text", "response", "intercept", "terms")),
        "variables": [
            {"name": name, "source": encoder.variable.source, **packed(encoder, _ENCODER)}
            for name, encoder in coding.layout.encoders.items()
        ],
        **packed(coding, _CODING),
    }


def predictor_state(part: Predictor) -> dict[str, Any]:
    network = part.network
    return {
        **_coding_state(part.coding),
        "coefficients": pack(part.coefficients),
        "covariance": covariance_state(part.covariance),
        "network": network and _coding_state(network.inputs) | packed(network, tuple(_NETWORK)),
    }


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
    variable = Variable.column(name) if source == f"`{name}`" else Variable.parse(source)
    if variable.name != name or not all(
        isinstance(x, str | int | float) for x in values["levels"] or []
    ):
        raise ValueError("a variable does not match its name or levels")
    low, high = map(float, values.pop("span"))
    return Encoder(variable, span=(low, high), **values)


def _coding_from(state: dict[str, Any]) -> Coding:
    encoders = {
        encoder.variable.name: encoder for encoder in map(_encoder_from, state["variables"])
    }
    about = unpacked(state, {"text": str, "response": str | None, "intercept": bool, "terms": list})
    about["terms"] = tuple(map(tuple, about["terms"]))
    layout = Layout(
        Formula(**about, variables={name: e.variable for name, e in encoders.items()}), encoders
    )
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


def _network_from(state: dict[str, Any], features: int) -> Network:
    network = Network(_coding_from(state), **unpacked(state, _NETWORK))
    widths = [network.inputs.layout.columns, *(1 + layer.shape[1] for layer in network.layers)]
    if [len(layer) for layer in network.layers] != widths[:-1] or widths[-1] != features:
        raise ValueError("the network's layers do not match")
    return network


def predictor_from(state: dict[str, Any]) -> Predictor:
    coding = _coding_from(state)
    columns = coding.layout.columns
    coefficients = unpacked(state, {"coefficients": np.ndarray})["coefficients"]
    if (coefficients.shape, coefficients.dtype) != ((columns,), float):
        raise ValueError("the coefficients do not match the terms")
    network = None if state["network"] is None else _network_from(state["network"], columns)
    return Predictor(coding, coefficients, covariance_from(state["covariance"], columns), network)
