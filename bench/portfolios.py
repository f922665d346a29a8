"""Public portfolios from CASdatasets (Dutang and Charpentier), as columns with three outcomes.

The French one is in the folder TWEEDIE_DATA. Write the others there, or to TWEEDIE_CAS, as CSV
files under their own names, with R's write.csv.
"""

import os
from pathlib import Path

import pandas as pd

from harness import Unavailable

OUTCOMES = ["exposure", "claims", "amount"]


def path_of(name):
    folders = os.environ.get("TWEEDIE_CAS", "."), os.environ.get("TWEEDIE_DATA", "../shared/data")
    for path in (Path(folder, name) for folder in folders):
        if path.exists():
            return path
    raise Unavailable(f"{name} is in neither TWEEDIE_DATA nor TWEEDIE_CAS")


def _read(name):
    return pd.read_csv(path_of(f"{name}.csv"), low_memory=False, encoding_errors="replace")


def _prepared(data, outcomes, dropped=()):
    """Leave out rows whose count and amount disagree, and cap amounts at their 99.5% point."""
    data = data.rename(columns=dict(zip(outcomes, OUTCOMES, strict=True))).drop(columns=[*dropped])
    data = data[(data.exposure > 0) & ((data.claims > 0) == (data.amount > 0)) & (data.amount >= 0)]
    texts = {name: "category" for name in data if not pd.api.types.is_numeric_dtype(data[name])}
    cap = data.amount[data.amount > 0].quantile(0.995)
    return data.astype(texts).assign(amount=data.amount.clip(upper=cap)).reset_index(drop=True)


def france():
    """Return the rows to learn from and the test rows of Wüthrich and Merz (2023)."""
    data = pd.read_parquet(path_of("france.parquet"))
    return [data[data.test == held].drop(columns="test") for held in (False, True)]


def _game_2017():
    claims = _read("pg17trainclaim").query("claim_amount > 0")
    sums = claims.groupby(["id_client", "id_vehicle"]).claim_amount.agg(claims="size", amount="sum")
    data = _read("pg17trainpol").merge(sums.reset_index(), how="left").assign(exposure=1.0)
    keys = [name for name in data if name.startswith("id_")]
    return _prepared(data.fillna({"claims": 0, "amount": 0}), OUTCOMES, keys)


OTHERS = {
    "Belgium, beMTPL97": lambda: _prepared(
        _read("beMTPL97"), ["expo", "nclaims", "amount"], ["id", "claim", "average"]
    ),
    "Australia, ausprivauto0405": lambda: _prepared(
        _read("ausprivauto0405"), ["Exposure", "ClaimNb", "ClaimAmount"], ["ClaimOcc"]
    ),
    "Sweden, swmotorcycle": lambda: _prepared(
        _read("swmotorcycle"), ["Exposure", "ClaimNb", "ClaimAmount"]
    ),
    "Norway, norauto": lambda: _prepared(_read("norauto"), ["Expo", "NbClaim", "ClaimAmount"]),
    "France, pg17": _game_2017,
}
