"""A DataFrame that prints its notes below itself."""

import html
import textwrap
from typing import Any

import pandas as pd


class NotedTable(pd.DataFrame):  # type: ignore[misc]
    """The notes are in `attrs["notes"]`. Any table made from it is a plain one."""

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        text = super().to_string(*arguments, **options)
        notes = (textwrap.fill(note, 100) for note in self.attrs["notes"])
        return text and "\n".join([text, *notes])

    def _repr_html_(self) -> Any:
        table, notes = super()._repr_html_(), self.attrs["notes"]
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (), self.copy().__getstate__()


def noted(table: Any, notes: list[str]) -> Any:
    table = NotedTable(table) if notes else table
    table.attrs["notes"] = tuple(notes)
    return table
