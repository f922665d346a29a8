"""What a user can say about a file, to settle what the file leaves open."""

from collections.abc import Collection
from dataclasses import dataclass

from tweedie.errors import DataError, check_choice, check_count
from tweedie.frames.table import name_key


@dataclass(frozen=True)
class Options:
    """`read_table` documents the fields. `ragged` says that short rows are to be expected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_rows: int | None = None
    text: Collection[str] = ()
    na: Collection[str] = ()
    ragged: bool = False

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise DataError(f"The delimiter must be one character, not {self.delimiter!r}.")
        if self.skip_rows is not None:
            check_count("skip_rows", self.skip_rows, 0, 10**6)
        for name in ("text", "na"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, [getattr(self, name)])

    def keeps_text(self, column: str) -> bool:
        return any(name_key(name, True) == name_key(column, True) for name in self.text)


def flag(name: str) -> str:
    """Return an option as it is spelt at the command line and in Python."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"
