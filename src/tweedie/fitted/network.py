"""A trained network as a map from a design to the features of a last-layer GLM.

It runs on NumPy and the row kernel, so a saved network scores rows without PyTorch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tweedie import released
from tweedie.design.coding import Coding
from tweedie.fitted import state
from tweedie_core.arrays import Floats
from tweedie_core.matrix import Matrix

_SAVED = {"layers": list, "losses": np.ndarray, "powers": np.ndarray}


@dataclass(frozen=True)
class Network:
    """`layers[0]` has a row for each column of the design. Each later layer has a first row for
    its bias, and acts on the tanh of the one before. The last gives the features."""

    inputs: Coding
    layers: list[Floats]
    losses: Floats  # of training and of validation, by epoch
    powers: Floats  # p and the log-likelihood of each network that was tried

    def features(self, design: Matrix, threads: int) -> list[Floats]:
        first = np.ascontiguousarray(self.layers[0].T)
        values = np.array([design.predictor(unit, None, threads) for unit in first])
        for layer in self.layers[1:]:
            # Unlike BLAS's, these sums have one order, so a row's rate never depends on its batch.
            hidden, values = np.tanh(values), np.repeat(layer[0, :, None], design.rows, axis=1)
            for weights, unit in zip(layer[1:], hidden, strict=True):
                values += weights[:, None] * unit
        return list(values)

    @property
    def weights(self) -> int:
        """The number of weights and biases in the hidden layers."""
        return sum(layer.size for layer in self.layers[:-1])

    @property
    def history(self) -> Any:
        """The loss on the training and validation rows after each epoch, as a DataFrame."""
        index = pd.RangeIndex(1, len(self.losses) + 1, name="epoch")
        return pd.DataFrame(self.losses, index, ["training", "validation"], copy=True)

    def __str__(self) -> str:
        widths = ", ".join(str(layer.shape[1]) for layer in self.layers[:-1])
        best = int(self.losses[:, 1].argmin()) + 1
        return f"tanh layers of {widths}; best of {len(self.losses)} epochs was number {best}"

    def state(self) -> dict[str, Any]:
        return state.coding_state(self.inputs) | state.packed(self, tuple(_SAVED))

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> "Network":
        network = cls(state.coding_from(saved), **state.unpacked(saved, _SAVED))
        widths = [network.inputs.layout.columns, *(1 + x.shape[1] for x in network.layers[:-1])]
        if [len(layer) for layer in network.layers] != widths:
            raise ValueError("the network's layers do not match")
        return network

    def __getstate__(self) -> dict[str, Any]:
        return state.pickled(self.state())

    def __setstate__(self, found: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_state(state.unpickled(found, released.network_state))))
