"""A triangle as a table to print."""

import numpy as np
import pandas as pd

from tweedie.report.document import Document, Table, number
from tweedie.triangles.grid import Grid


def document(grid: Grid) -> Document:
    amounts = grid.amounts
    known = amounts[~np.isnan(amounts)]
    whole = (known % 1 == 0).all() or np.median(np.abs(known)) >= 1000

    def cell(i: int, j: int) -> str:
        if np.isnan(amounts[i, j]):
            return "?" if j < grid.ages[i] else ""
        text = f"{amounts[i, j]:,.0f}" if whole else number(amounts[i, j])
        return f"[{text}]" if grid.excluded[i, j] else text

    def some(size: int, most: int) -> list[int]:
        return list(range(size)) if size <= most else [*range(most - 4), -1, *range(size - 3, size)]

    origins, developments = grid.labels
    rows = some(grid.shape[0], 40)
    columns = some(grid.shape[1], 16)
    frame = pd.DataFrame(
        [
            [
                "..." if i < 0 else origins[i],
                *("..." if min(i, j) < 0 else cell(i, j) for j in columns),
            ]
            for i in rows
        ],
        columns=["Origin", *("..." if j < 0 else developments[j] for j in columns)],
    )
    reading = grid.reading
    table = Table.of(
        "", frame, 1, dict.fromkeys(frame.columns, str), reading and f"Read as {reading}."
    )
    kind = "Cumulative" if grid.cumulative else "Incremental"
    kind += " incurred" * (grid.basis == "incurred")
    title = f"{kind} triangle, {grid.shape[0]} by {grid.shape[1]}"
    return Document(title, {}, [table], list(grid.all_notes))
