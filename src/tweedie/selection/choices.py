"""What the user has asked of a search, checked against the frame's columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from tweedie.design.sample import Request, columns_used, role_source
from tweedie.errors import DataError, Note, check_choice, first_few
from tweedie.experience.claims import joined_with
from tweedie.formula.expressions import Expression
from tweedie.formula.grammar import Formula, parse
from tweedie.frames.table import Table, is_dask
from tweedie.selection.features import Feature


def table_of(data: Any) -> Table:
    """Return a frame's columns. Those of a Dask DataFrame have no rows."""
    return data if isinstance(data, Table) else Table(data._meta if is_dask(data) else data)


def named(table: Table, given: Any, what: str) -> list[str]:
    """Return some columns as the frame spells them."""
    if isinstance(given, Mapping) or not hasattr(given, "__iter__"):
        raise DataError(f"{what} must be a list of column names, not {given!r}.")
    names = [given] if isinstance(given, str) else given
    return list(dict.fromkeys(str(table.label(str(name))) for name in names))


def _start(given: Any) -> Formula:
    terms = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(terms, list | tuple) or not all(isinstance(term, str) for term in terms):
        raise DataError(f'start must be terms, such as "cover + s(age)", not {given!r}.')
    text = " + ".join(filter(None, (term.strip().removeprefix("~").strip() for term in terms)))
    if "~" in text and parse(text).response:
        raise DataError("start takes only the terms, without the response and the ~.")
    if not (formula := parse(f"~ {text or 1}", with_response=False)).intercept:
        raise DataError("A search needs the intercept, so start cannot leave it out.")
    return formula


def _avoided(table: Table, given: Any) -> list[frozenset[str]]:
    if isinstance(given, tuple) and len(given) == 2 and all(isinstance(x, str) for x in given):
        raise DataError(
            f"avoid={given!r} could mean two columns or their pair. Write avoid={list(given)!r} "
            f"for the columns, or avoid={[given]!r} for the pair."
        )
    items = given if isinstance(given, list | tuple | set) else [] if given is None else [given]
    found = [frozenset(named(table, item, "Each item of avoid")) for item in items]
    if any(not 1 <= len(item) <= 2 for item in found):
        raise DataError("Each item of avoid must be a column, or a pair of columns.")
    return found


@dataclass(frozen=True)
class Choices:
    """`columns` and `sources` give the text by which a formula reads each searched column and each
    role. `given` says of each column of the `start` whether it is read as levels there."""

    columns: dict[str, str]
    sources: dict[str, str]
    start: Formula
    given: dict[str, bool]
    directions: dict[str, str]
    avoided: frozenset[frozenset[str]]
    max_cells: int | None
    has_groups: bool
    notes: list[str]

    @classmethod
    def of(
        cls,
        data: Any,
        roles: dict[str, Any],
        keys: dict[str, Any] | None,
        columns: Any,
        start: Any,
        monotone: Any,
        avoid: Any,
        max_cells: int | None,
    ) -> "Choices":
        table, formula, sources = table_of(data), _start(start), {}
        for role in ("response", "counts"):
            if not isinstance(text := roles[role], str) and (
                text is not None or role == "response"
            ):
                raise DataError(f"A search needs its {role} as the name of a column.")
            if text is not None and "~" in text and text not in table:
                raise DataError(
                    "A search takes the response's column, and no formula. Give terms as start=."
                )
            if text is not None:
                is_column = text in table
                sources[role] = (
                    Expression.column(text).source if is_column else f"I({role_source(text)})"
                )
        outcomes = {role: roles[role] for role in sources}
        taken, fixed = (
            named(table, columns_used(table, Request([], own, keys=keys or {}))[1], "A role")
            for own in (roles, outcomes)
        )
        avoided = _avoided(table, avoid)
        if columns is None:
            names = [name for name in map(str, table.names) if name not in taken]
        else:
            names = [name for name in named(table, columns, "columns") if name not in fixed]
        names = [name for name in names if frozenset({name}) not in avoided]
        joined = joined_with(fixed, list(map(str, table.names))) if columns is None else set()
        notes: list[str] = []
        if later := [name for name in names if name in joined]:
            text = f"Left out of the search, as joined claims: {first_few(later, 20)}."
            notes.append(
                Note(f"{text} To rate by earlier claims, list them in columns=.", "search")
            )
            names = [name for name in names if name not in joined]

        given, directions = dict[str, bool](), dict[str, str]()
        for variable in formula.variables.values():
            for name in named(table, variable.expression.columns, "start"):
                given[name] = given.get(name, False) or variable.is_coded
                if variable.direction:
                    directions[name] = variable.options["monotone"]
            for own in variable.beside.values():
                given |= dict.fromkeys(named(table, own.columns, "start"), True)
        if not isinstance(monotone := {} if monotone is None else monotone, Mapping):
            raise DataError('monotone must map columns to directions, as {"bonus": "increasing"}.')
        for key, direction in monotone.items():
            check_choice(f"monotone[{key!r}]", direction, ("increasing", "decreasing"))
            (name,) = named(table, [key], "monotone")
            if name in given and directions.get(name) != direction:
                raise DataError(
                    f'start has {name}, so write monotone="{direction}" in its term there.'
                )
            if name not in names and name not in given:
                raise DataError(
                    f"monotone names {name!r}, which is not among the columns to search."
                )
            directions[name] = direction
        if not names and not formula.terms:
            raise DataError("The data has no column to search, beside the response and its roles.")
        searched = {name: Expression.column(name).source for name in names}
        excluded = frozenset(avoided)
        return cls(
            searched, sources, formula, given, directions, excluded, max_cells, bool(keys), notes
        )

    @property
    def terms(self) -> str:
        """Those of the start."""
        return self.start.text.removeprefix("~ ") if self.start.terms else ""

    def directed(self, features: list[Feature]) -> list[Feature]:
        return [replace(x, direction=self.directions.get(x.column)) for x in features]
