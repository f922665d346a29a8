"""The JSON file of a saved model: its version, its checksum, and exact numbers."""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from tweedie import limits
from tweedie.errors import DataError
from tweedie.io.writing import FilePath, atomically

# Each version only adds keys that an earlier reader would overlook: 2 a reserve's tail, among
# others, and 3 the cells of a sparse random effect.
FORMAT, VERSION = "tweedie-model", 3
_LONGEST_LIST = 20_000  # a longer array is stored as bytes, which is quicker and smaller
_TYPES = {"float64": "<f8", "float32": "<f4", "bool": "?"}


def pack(value: Any) -> Any:
    """Return plain JSON for numbers, text, arrays, and lists and mappings of them."""
    if isinstance(value, np.ndarray):
        about = {"array": value.dtype.name, "shape": list(value.shape)}
        if value.size > _LONGEST_LIST:
            raw = value.astype(_TYPES[value.dtype.name]).tobytes()
            return about | {"base64": base64.b64encode(raw).decode()}
        return about | {"values": [x if np.isfinite(x) else str(x) for x in value.ravel().tolist()]}
    if isinstance(value, dict):
        return {"items": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return list(map(pack, value))
    value = value.item() if isinstance(value, np.generic) else value
    return {"float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(unpack, value))
    if not isinstance(value, dict):
        return value
    if "array" in value:
        kind = _TYPES[value["array"]]
        if "base64" in value:
            flat = np.frombuffer(base64.b64decode(value["base64"], validate=True), kind)
        else:
            flat = np.array(list(map(float, value["values"])))
        return flat.astype(value["array"]).reshape(value["shape"])
    if "float" in value:
        return float(value["float"])
    return {unpack(key): unpack(item) for key, item in value["items"]}


def checksum(kind: Any, model: Any) -> str:
    """Return a digest of the contents, whatever their layout in the file."""
    text = json.dumps([kind, model], sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def save(path: FilePath, kind: str, model: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "sha256": checksum(kind, model)}
    with atomically(path) as file:
        file.write(json.dumps(document | {"model": model}, allow_nan=False).encode() + b"\n")


def load(path: FilePath) -> tuple[Any, Any]:
    """Return the kind and the contents of a file that is whole, unedited and not from the
    future."""
    file = Path(path)
    if file.stat().st_size > limits.MODEL_BYTES:
        raise DataError(f"{file} is larger than any saved model ({limits.MODEL_BYTES:,} bytes).")
    try:
        document = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        raise DataError(
            f"{file} is not a saved model, or is cut short: it is not valid JSON."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(
            f"{file} is JSON, but not a model saved by this library. read_tariff opens a tariff."
        )
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{file} has format version {version}, which is newer than this library's {VERSION}. "
            "Upgrade pytweedie to open it."
        )
    kind, model = document.get("kind"), document.get("model")
    try:
        intact = (
            type(version) is int
            and version >= 1
            and document.get("sha256") == checksum(kind, model)
        )
    except (ValueError, RecursionError):
        intact = False
    if not intact:
        raise DataError(
            f"{file} was edited or damaged after it was saved: its checksum does not match."
        )
    return kind, model


def check_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state in a pickle, unless it is from the future."""
    if state["version"] > VERSION:
        raise DataError(
            f"The pickle has format version {state['version']}, which is newer than this "
            f"library's {VERSION}. Upgrade pytweedie to open it."
        )
    return state
