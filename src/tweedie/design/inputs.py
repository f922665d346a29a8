"""How a model reads data: the same way for fitting, for scoring and for testing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
import pandas as pd

from tweedie.design import encoders, problems
from tweedie.design.capping import capped
from tweedie.design.cells import with_cells
from tweedie.design.encoders import Encoder
from tweedie.design.held import HELD, Held, as_role
from tweedie.design.sample import Request, Sample, read_new
from tweedie.design.source import as_parts, read_samples
from tweedie.errors import DataError, check_threads, warn
from tweedie.formula.grammar import Formula, Variable
from tweedie.formula.spans import with_plain_logic
from tweedie.frames.arrays import ArrayTable
from tweedie.frames.parts import Parts
from tweedie.frames.table import Table

_BY_VALUE = ""  # stands for a role that was given as an array


@dataclass(frozen=True)
class Inputs:
    """`roles` maps "response", "exposure", "weights", "offset" and "counts", where used, to the
    text that reads them. `matrix` holds the names of the columns of a ready-made matrix, and
    `held` is the offset if that is a tariff."""

    roles: dict[str, str]
    matrix: list[str] | None = None
    threads: int | None = None
    held: Held | None = None


@dataclass(frozen=True)
class Reader:
    """What a model or a tariff reads from new rows. `levels` holds the known values of each column
    that is read as codes."""

    inputs: Inputs
    variables: list[Variable]
    levels: dict[str, list[Any]]

    def _table(self, data: Any) -> Any:
        matrix = self.inputs.matrix
        if (
            isinstance(data, Table)
            or matrix is None
            or set(matrix) <= set(map(str, getattr(data, "columns", ())))
        ):
            return data
        return ArrayTable(data, matrix)

    def _request(
        self, wanted: Iterable[str], given: dict[str, Any], p: float, unseen: str
    ) -> Request:
        roles = {name: _as_written(name, x) for name, x in given.items() if x is not None}
        if self.inputs.held:
            roles.setdefault("offset", self.inputs.held)
        for name in wanted:
            if name in self.inputs.roles and name not in roles:
                if self.inputs.roles[name] == _BY_VALUE:
                    raise DataError(
                        f"The fit was given its {name} as an array, not as a column. "
                        f"Give {'y' if name == 'response' else name}= for these rows too."
                    )
                roles[name] = self.inputs.roles[name]
        threads = check_threads(self.inputs.threads)
        return Request(
            self.variables,
            roles,
            p,
            threads,
            signed=p == 0,
            empty=self._with_empty,
            factors=self.levels,
            is_new=True,
            unseen=unseen,
        )

    @cached_property
    def _with_empty(self) -> list[str]:
        return [name for name, levels in self.levels.items() if "" in levels]

    def rows_to_score(
        self, data: Any, weighted: bool, exposure: Any, offset: Any, unseen: str = "raise"
    ) -> Sample:
        """Read rows without outcomes. Those with a missing or undefined value are left out."""
        given = {"offset": offset, "exposure": exposure if weighted else None}
        volume = "weights" if "weights" in self.inputs.roles and exposure is None else "exposure"
        request = self._request(["offset", *[volume] * weighted], given, 1, unseen)
        return read_new(self._table(data), request)

    def new_rows(
        self, data: Any, weighted: bool, exposure: Any, offset: Any, unseen: str = "raise"
    ) -> Sample:
        """Read rows to score, and warn of those that are left out."""
        sample = self.rows_to_score(data, weighted, exposure, offset, unseen)
        for problem in problems.merge([sample.account()]):
            warn(f"The result is NaN for {problem}.")
        return sample

    def observed_rows(
        self,
        data: Any,
        p: float,
        unseen: str = "raise",
        /,
        missing: str = "drop",
        invalid: str = "raise",
        **given: Any,
    ) -> Sample:
        """Read rows with their outcomes, under the rules of the fit."""
        if unknown := given.keys() - {"y", "response", "exposure", "weights", "offset", "counts"}:
            raise TypeError(f"unexpected argument {min(unknown)!r}")
        given = {"response" if name == "y" else name: value for name, value in given.items()}
        request = self._request(self.inputs.roles, given, p, unseen)
        samples, _ = read_samples(Parts([self._table(data)]), request, missing, invalid)
        sample: Sample = samples.items[0]
        return sample


@singledispatch
def reader_of(model: object) -> Reader:
    """Return the reader of a `Fit` or a `Tariff`. Of another library's model nothing is known."""
    return Reader(Inputs({}), [], {})


@dataclass(frozen=True)
class Source:
    """Validated rows, with what is needed to fit any model of their variables."""

    samples: Parts[Sample]
    encoders: dict[str, Encoder]
    inputs: Inputs
    notes: list[str]
    frame: Any = None  # for columns that are named later, such as the groups of folds
    cap: float | None = None

    @classmethod
    def read(
        cls,
        data: Any,
        formulas: list[Formula],
        roles: dict[str, Any],
        *,
        p: float | None,
        missing: str = "drop",
        invalid: str = "raise",
        threads: int | None = None,
        keys: dict[str, Any] | None = None,
        matrix: list[str] | None = None,
        spare: Sequence[str] = (),
    ) -> "Source":
        roles = {name: _as_written(name, value) for name, value in roles.items()}
        variables, caps = variables_of(formulas), [x for x in formulas if x.cap is not None]
        if any(formula.response != roles["response"] for formula in caps):
            raise DataError("capped() is for the amounts, not for the number of claims.")
        request = Request(
            variables, roles, p, check_threads(threads), keys or {}, signed=p == 0, spare=spare
        )
        samples, notes = read_samples(*as_parts(data, request, threads), missing, invalid)
        if isinstance(data, ArrayTable):
            learnt = {variable.name: Encoder(variable) for variable in variables}
        else:
            learnt = with_cells(encoders.learn(variables, samples), formulas, samples)
        names = {name: _role_text(value) for name, value in roles.items() if value is not None}
        offset = names.get("offset", "").replace(" ", "").removeprefix("np.")
        if offset == f"log({names.get('exposure')})":
            notes.append(
                warn(
                    "The exposure is in the offset too, so a row's amount grows with its square. "
                    "Give just exposure=."
                )
            )
        frame = (
            data.copy(deep=False)
            if isinstance(data, pd.DataFrame)
            else None
            if isinstance(data, Table)
            else data
        )
        held = roles["offset"] if isinstance(roles.get("offset"), Held) else None
        source = cls(samples, learnt, Inputs(names, matrix, threads, held), notes, frame)
        return source.capped(caps[0].cap) if caps else source

    def capped(self, cap: float | None) -> "Source":
        if cap is None:
            return self
        samples, note = capped(self.samples, cap, "weights" in self.inputs.roles)
        return replace(self, samples=samples, notes=[*self.notes, note], cap=cap)


def variables_of(formulas: list[Formula]) -> list[Variable]:
    everything = [[variable] for formula in formulas for variable in formula.variables.values()]
    return list(Formula.of("", None, True, everything).variables.values())


def _as_written(role: str, value: Any) -> Any:
    if role == "offset":
        value = as_role(value)
    is_condition = isinstance(value, str) and "(" in value and set(value) & set("<>=")
    return with_plain_logic(value) if is_condition else value


def _role_text(value: Any) -> str:
    return value if isinstance(value, str) else HELD if isinstance(value, Held) else _BY_VALUE


def spread(sample: Sample, values: Any) -> Any:
    """Return values of the sample's rows among all the frame's rows, with NaN for the others."""
    if sample.kept is None:
        return values
    full = np.full(sample.rows_given, np.nan)
    full[sample.kept] = values
    return full


def row_index(data: Any) -> Any:
    return data.index if isinstance(data, pd.DataFrame) else None
