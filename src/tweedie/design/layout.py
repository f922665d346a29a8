"""Where a formula's terms sit among the columns of the kernels' matrix.

Every level has a column, the base included. Which of them get a coefficient is a separate
matter, settled in ``coding``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweedie import limits
from tweedie.design.cells import joint_codes, places
from tweedie.design.encoders import Encoder
from tweedie.design.sample import SPARSE, Sample
from tweedie.errors import DataError
from tweedie.formula.grammar import Formula
from tweedie.frames.columns import Column, Level, Mask, as_numbers
from tweedie_core import parallel
from tweedie_core.arrays import Floats
from tweedie_core.curves import Basis, Curve
from tweedie_core.matrix import Matrix, Term


@dataclass(frozen=True)
class Block:
    """The columns of one term for one choice of a column from each of its numeric variables."""

    term: tuple[str, ...]
    factors: tuple[str, ...]
    numerics: tuple[tuple[str, int], ...]
    shape: tuple[int, ...]
    whole: tuple[str, ...]  # its curves that have their whole basis
    first: int
    cells: Any = None  # a row of codes for each factor, if only these cells have a column

    @cached_property
    def size(self) -> int:
        return prod(self.shape) if self.cells is None else int(self.cells.shape[1])

    @cached_property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def cell_codes(self) -> Any:
        """Each factor's code in each column."""
        if self.cells is not None:
            return self.cells
        cells = np.arange(self.size)
        return (cells,) if len(self.shape) == 1 else np.unravel_index(cells, self.shape)

    def places(self, codes: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """Return the column within the block for each row's codes, or -1."""
        if self.cells is None:
            return joint_codes(codes, self.shape)
        return places(self.cells, codes, self.shape)

    def combined(self, labels: Iterable[Sequence[Any]]) -> Iterable[tuple[Any, ...]]:
        """Return for each column its label of each variable."""
        if self.cells is None:
            return product(*labels)
        own = (map(x.__getitem__, k) for x, k in zip(labels, self.cells.tolist(), strict=True))
        return zip(*own, strict=True)


def check_size(columns: int, dense: int) -> None:
    if dense > limits.DENSE_COEFFICIENTS or columns * dense > limits.MATRIX_ENTRIES:
        raise DataError(
            f"The model has {columns:,} coefficients, {dense:,} of them outside its largest "
            f"factor. At most {limits.DENSE_COEFFICIENTS:,} may be outside, and the product of the "
            f"two may be at most {limits.MATRIX_ENTRIES:,}. Merge levels, drop an interaction, "
            "or put a second large factor in re()."
        )


class Layout:
    """A formula with its encoders. Column 0 is the constant; `blocks` are in formula order."""

    def __init__(self, formula: Formula, encoders: Mapping[str, Encoder]) -> None:
        self.formula = formula
        self.encoders = {name: encoders[name] for name in formula.variables}
        self._known = list(encoders)  # a refit uses only some columns of a sparse matrix
        runs: list[tuple[Any, Any, Any, tuple[int, ...], Any]] = []
        listed, counts = {}, {}
        present = {frozenset(term) for term in formula.terms}
        if formula.intercept or any(all(encoders[n].levels for n in t) for t in formula.terms):
            present.add(frozenset())
        for term in formula.terms:
            factors = tuple(name for name in term if encoders[name].levels is not None)
            shape = tuple(len(self.levels(name)) for name in factors)
            listed[term] = cells = encoders[term[0]].cells.get(term)
            counts[term] = prod(shape) if cells is None else cells.shape[1]
            if counts[term] > limits.LEVELS:
                raise DataError(
                    f"{formula.label(term)} has {counts[term]:,} cells; a term may have "
                    f"{limits.LEVELS:,}."
                )
            # As a factor keeps its base where the rest of the term is not in the model.
            whole = tuple(
                name
                for name in term
                if frozenset(term) - {name} not in present
                and not encoders[name].variable.released
                and encoders[name].whole_basis
            )
            widths = {name: self._width(name, whole) for name in term if name not in factors}
            if whole == term[:1] == term and not encoders[term[0]].means.size:
                present.add(frozenset())
            if sum(encoders[name].basis is not None for name in widths) > limits.CROSSED_CURVES:
                raise DataError(f"A term may cross at most {limits.CROSSED_CURVES} curves.")
            check_size(*[len(runs) + prod(widths.values())] * 2)
            for choice in product(*map(range, widths.values())):
                runs.append((term, factors, tuple(zip(widths, choice, strict=True)), shape, whole))  # noqa: PERF401

        # The kernels want the numeric columns first, and the largest factor last. Large random
        # effects share its block, which is then sparse.
        priors = {term: formula.prior(term) for term in formula.terms}
        sizes = [(bool(run[1]), counts[run[0]], not priors[run[0]].is_curve) for run in runs]
        order = sorted(range(len(runs)), key=sizes.__getitem__)
        mapped = [k for k in order if priors[runs[k][0]].is_mapped]  # which are always in it
        if mapped and (runs[order[-1]][2] or sizes[order[-1]][1] <= limits.DENSE_RANDOM_LEVELS):
            order.sort(key=mapped[-1].__eq__)
        sparse = {
            k
            for k in order[:-1]
            if priors[runs[k][0]].is_exchangeable
            and not (runs[k][2] or runs[order[-1]][2])
            and (sizes[k][1] > limits.DENSE_RANDOM_LEVELS or k in mapped)
        }
        order[:-1] = sorted(order[:-1], key=sparse.__contains__)
        firsts, self.columns, self.last_factors = [0] * len(runs), 1, 1 + len(sparse)
        for k in order:
            firsts[k] = self.columns
            self.columns += sizes[k][1]
        has_factor = bool(runs) and sizes[order[-1]][0]
        self.dense = firsts[order[-self.last_factors]] if has_factor else self.columns
        check_size(self.columns, self.dense)
        self.blocks = [Block(*run, k, listed[run[0]]) for run, k in zip(runs, firsts, strict=True)]

    @property
    def is_broad(self) -> bool:
        """Whether a Hessian, with a table for each pair of terms, costs many times a gradient."""
        return len(self.formula.terms) > 14

    def basis(self, name: str, whole: tuple[str, ...]) -> Basis | None:
        return self.encoders[name].whole_basis if name in whole else self.encoders[name].basis

    def _width(self, name: str, whole: tuple[str, ...]) -> int:
        return basis.columns if (basis := self.basis(name, whole)) else 1

    def sums_to_one(self, block: Block) -> bool:
        """Whether the columns of a block's term do, as those of levels and of whole splines."""
        names = [name for name, _ in block.numerics]
        return all(name in block.whole and not self.encoders[name].means.size for name in names)

    @cached_property
    def by_term(self) -> dict[tuple[str, ...], list[Block]]:
        found: dict[tuple[str, ...], list[Block]] = {}
        for block in self.blocks:
            found.setdefault(block.term, []).append(block)
        return found

    def span(self, term: tuple[str, ...]) -> slice:
        """Return a term's columns. Its curves are the slower digits, and its cells the fastest."""
        return slice(self.by_term[term][0].first, self.by_term[term][-1].columns.stop)

    def levels(self, name: str) -> list[Level]:
        return self.encoders[name].levels or []

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """The columns in the order of the formula."""
        spans = (range(block.first, block.first + block.size) for block in self.blocks)
        return np.array([0, *(column for span in spans for column in span)], np.intp)

    def _first_label(self, name: str, block: Block) -> int:
        """A column keeps its number, whether or not the first is there."""
        return int(name not in block.whole or bool(self.encoders[name].means.size))

    def labels(self, block: Block) -> list[list[str]]:
        """Return, for each variable of a block's term, the label of each of its values."""
        chosen = dict(block.numerics)
        return [
            [str(level) for level in self.levels(name)]
            if name in block.factors
            else [
                str(chosen[name] + self._first_label(name, block))
                if self.encoders[name].basis
                else ""
            ]
            for name in block.term
        ]

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """Each column's name, such as zone[z1]:age."""
        names = np.full(self.columns, "Intercept", object)
        for block in self.blocks:
            pieces = (
                [
                    f"{self.formula.variables[name].stem}[{label}]"
                    if label or name in block.factors
                    else name
                    for label in labels
                ]
                for name, labels in zip(block.term, self.labels(block), strict=True)
            )
            names[block.columns] = list(map(":".join, block.combined(pieces)))
        return names

    def names_of(self, marked: Mask) -> list[str]:
        """Return the names of the marked columns, in the order of the formula."""
        return list(self.names[self.order[marked[self.order]]])

    def codes(self, values: Mapping[str, Column]) -> dict[str, NDArray[Any]]:
        """Return the codes of each factor, with -1 for a level that the fit has not seen."""
        return {
            name: encoder.codes(values[name])
            for name, encoder in self.encoders.items()
            if encoder.levels is not None
        }

    def matrix(
        self,
        sample: Sample,
        codes: Mapping[str, NDArray[Any]],
        present: Mapping[str, Floats] | None = None,
    ) -> Matrix:
        """Return the design. Where a factor's entry in `present` is 0, its terms have no effect,
        and nor has a cell without a column."""
        rows, values = sample.total.size, sample.values
        if SPARSE in values:
            sparse: Any = values[SPARSE]
            used = [k for k, name in enumerate(self._known) if name in self.encoders]
            return Matrix(
                rows, [], [], sparse if len(used) == len(self._known) else sparse[:, used]
            )
        curved = [name for name, encoder in self.encoders.items() if encoder.basis]
        numbers = parallel.run(
            lambda x: self.encoders[x].numbers(sample), curved, sample.busy_threads
        )
        on_rows: dict[tuple[str, Basis], Curve] = {}  # which terms share
        numerics, terms, cells = {}, [], {}
        leading = {block.term: block for block in reversed(self.blocks)}
        for block in sorted(leading.values(), key=lambda block: block.first):
            names = [name for name, _ in block.numerics]
            factors = [as_numbers(values[name], name) for name in names if name not in curved]
            factors += [present[name] for name in block.factors if present and name in present]
            if block.factors and (key := (block.factors, block.size)) not in cells:
                cells[key] = block.places([codes[name] for name in block.factors])
            own = cells[key] if block.factors else None
            if block.cells is not None and own is not None and own.min(initial=0) < 0:
                factors.append((own >= 0).astype(np.float64))
            value: Any = factors[0] if factors else None
            if len(factors) > 1:
                with np.errstate(over="ignore"):  # the survey reports it
                    value = reduce(np.multiply, factors)
            bases = [(name, basis) for name in names if (basis := self.basis(name, block.whole))]
            for name, basis in bases:
                if (name, basis) not in on_rows:
                    on_rows[name, basis] = basis.on(numbers[curved.index(name)])
            crossed = tuple(map(on_rows.__getitem__, bases))
            if not block.factors and not crossed:
                numerics[block.first] = value
                continue
            value = None if value is None else np.ascontiguousarray(value)
            terms.append(Term(own, block.size, value, crossed, block.first))
        return Matrix(rows, list(numerics.values()), terms, None, list(numerics), self.last_factors)
