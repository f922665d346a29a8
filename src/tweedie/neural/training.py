"""Gradient descent with early stopping, for a network with one or two log-linear outputs."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from tweedie.design.coding import Coding
from tweedie.design.layout import Layout
from tweedie.design.rows import Rows
from tweedie.errors import DataError, check_count, check_number
from tweedie.fitted.network import Network
from tweedie_core.arrays import Floats

# The loss of each row, from the network's outputs and the rows' columns.
Loss = Callable[[Any, dict[str, Any]], Any]
# Features are dropped where they vary less than this beside the strongest.
_FAINTEST = 1e-4


@dataclass(frozen=True)
class Training:
    """How a network is built and trained. The defaults follow the paper.

    Attributes
    ----------
    hidden : sequence of int
        The widths of the tanh layers.
    epochs : int
        The most that are run.
    patience : int
        Stop after this many epochs with no better validation loss. The best epoch is kept.
    validation : float
        The share of rows held out for that, alike among those with and without claims.
    batch_size : int, optional
        By default a fortieth of the rows, from 64 to 5,000.
    learning_rate : float
        NAdam's.
    seed : int
        Fixes the split, the initial weights and the batches.
    progress : bool or callable, optional
        Called with the epoch and the two losses. By default they are shown on a terminal.
    """

    hidden: Sequence[int] = (20, 15, 10)
    epochs: int = 100
    patience: int = 15
    validation: float = 0.2
    batch_size: int | None = None
    learning_rate: float = 0.002
    seed: int = 0
    progress: bool | Callable[[int, float, float], None] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.hidden, Sequence) or not 0 < len(self.hidden) <= 50:
            raise DataError("hidden must list the widths of 1 to 50 layers, such as (20, 15, 10).")
        for width in self.hidden:
            check_count("A hidden width", width, 1, 2000)
        for name in ("epochs", "patience", *["batch_size"] * (self.batch_size is not None)):
            check_count(name, getattr(self, name), 1, 10**9)
        check_count("seed", self.seed, 0, 2**32)
        check_number("validation", self.validation, "between 0 and 1", 0, 1)
        check_number("learning_rate", self.learning_rate, "positive", 0, np.inf)

    def _report(self, epoch: int, training: float, validation: float, last: bool) -> None:
        if callable(self.progress):
            self.progress(epoch, training, validation)
        elif self.progress or (self.progress is None and sys.stderr.isatty()):
            line = f"\repoch {epoch}: loss {training:.6f}, validation {validation:.6f}"
            print(line, end="\n" if last else "", file=sys.stderr, flush=True)


def _tensor(values: Any) -> Any:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


class _Model:
    """The first layer looks a level's weights up by its code, so no dummy column is built."""

    def __init__(
        self, rows: Rows, layout: Layout, widths: list[int], bias: Floats, rng: np.random.Generator
    ) -> None:
        matrix = rows.matrix
        self.centre, self.spread = np.zeros(matrix.columns), np.ones(matrix.columns)
        index, values = [np.zeros(matrix.rows, int)], [np.ones(matrix.rows)]
        codes = layout.codes(rows.sample.values)
        for block in sorted(layout.blocks, key=lambda block: block.first):
            chosen = np.zeros(matrix.columns)
            chosen[block.columns] = 1
            column, own = matrix.predictor(chosen, None, rows.threads), block.columns
            if block.factors:
                self.spread[own] = np.sqrt(np.mean(column**2)) or 1
                index.append(
                    block.first + block.places([codes[name] for name in block.factors]).astype(int)
                )
            else:
                self.centre[own], self.spread[own] = column.mean(), column.std() or 1
                index.append(np.full(matrix.rows, block.first))
            values.append((column - self.centre[block.first]) / self.spread[block.first])
        self.index = torch.tensor(np.column_stack(index))
        self.values = _tensor(np.column_stack(values))

        # Glorot's scale, counting the inputs that a row really has.
        layers = [rng.normal(0, np.sqrt(2 / (len(index) + widths[0])), (matrix.columns, widths[0]))]
        layers += [rng.normal(0, np.sqrt(2 / (a + b)), (1 + a, b)) for a, b in pairwise(widths)]
        for layer in layers:
            layer[0] = 0
        layers.append(np.vstack([bias, np.zeros((widths[-1], bias.size))]))  # start at a constant
        self.layers = [_tensor(layer).requires_grad_() for layer in layers]

    def __call__(self, chosen: Any) -> Any:
        values = torch.nn.functional.embedding_bag(
            self.index[chosen], self.layers[0], per_sample_weights=self.values[chosen], mode="sum"
        )
        for layer in self.layers[1:]:
            values = torch.addmm(layer[0], torch.tanh(values), layer[1:])
        return values

    def hidden_layers(self) -> list[Floats]:
        """Return the hidden layers, for inputs as they come rather than standardised."""
        first, *others = (layer.detach().numpy().astype(float) for layer in self.layers[:-1])
        first /= self.spread[:, None]
        first[0] -= self.centre @ first
        return [first, *others]


def _split(rows: Rows, share: float, rng: np.random.Generator) -> tuple[Any, Any]:
    if rows.sample.nonzero.size < 2:
        raise DataError("A network needs rows with a claim both to train and to validate on.")
    held = np.zeros(rows.matrix.rows, bool)
    for group in (rows.sample.nonzero, np.flatnonzero(rows.sample.total == 0)):
        size = min(max(round(share * group.size), 1), group.size - 1)
        held[rng.permutation(group)[:size]] = True
    return np.flatnonzero(~held), torch.tensor(np.flatnonzero(held))


def _whitened(inputs: Coding, hidden: list[Floats], rows: Rows, losses: Floats) -> Network:
    """Add a layer that makes the last units uncorrelated, for the GLM that is fitted on them."""
    width, none = hidden[-1].shape[1], np.zeros((0, 2))
    plain = Network(inputs, [*hidden, np.eye(1 + width, width, -1)], losses, none)
    units = np.array(plain.features(rows.matrix, rows.threads))
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(units)))
    kept = variances > max(_FAINTEST**2 * variances.max(), 1e-20)
    rotation = (directions[:, kept] / np.sqrt(variances[kept]))[:, ::-1]
    return Network(
        inputs, [*hidden, np.vstack([-units.mean(axis=1) @ rotation, rotation])], losses, none
    )


def train(
    rows: Rows, inputs: Coding, columns: dict[str, Floats], loss: Loss, bias: Floats, how: Training
) -> Network:
    """Return the network of the epoch with the least validation loss."""
    rng = np.random.default_rng(how.seed)
    training, validation = _split(rows, how.validation, rng)
    model = _Model(rows, inputs.layout, list(how.hidden), bias, rng)
    data = {k: _tensor(x) for k, x in columns.items()}
    optimiser = torch.optim.NAdam(model.layers, lr=how.learning_rate)
    batch = how.batch_size or int(np.clip(training.size // 40, 64, 5000))

    def mean_loss(chosen: Any) -> Any:
        return loss(model(chosen), {name: values[chosen] for name, values in data.items()}).mean()

    losses: list[tuple[float, float]] = []
    best, best_epoch, hidden = np.inf, 0, model.hidden_layers()
    for epoch in range(1, how.epochs + 1):
        total = 0.0
        with torch.enable_grad():
            for chosen in torch.tensor(rng.permutation(training)).split(batch):
                optimiser.zero_grad()
                value = mean_loss(chosen)
                value.backward()
                optimiser.step()
                total += value.item() * len(chosen)
        with torch.no_grad():
            losses.append((total / training.size, mean_loss(validation).item()))
        if not np.isfinite(losses[-1]).all():
            raise DataError(f"Training diverged in epoch {epoch}. Lower the learning_rate.")
        if losses[-1][1] < best:
            best, best_epoch, hidden = losses[-1][1], epoch, model.hidden_layers()
        last = epoch == how.epochs or epoch - best_epoch >= how.patience
        how._report(epoch, *losses[-1], last)
        if last:
            break
    return _whitened(inputs, hidden, rows, np.array(losses))
