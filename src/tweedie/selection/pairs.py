"""Which tables of two columns there are, and how much evidence one of so many needs."""

from collections.abc import Collection, Iterable
from itertools import combinations

from scipy.special import ndtri

from tweedie.selection.axes import MOST_PAIRED, Axis
from tweedie.selection.scores import Axes

MOST_CELLS = 1000  # unless the user says otherwise


def pairs_of(axes: list[Axis], avoided: Collection[frozenset[str]], most_cells: int) -> list[Axes]:
    return [
        (one, other)
        for one, other in combinations([axis for axis in axes if axis.size <= MOST_PAIRED], 2)
        if one.column != other.column
        and frozenset({one.column, other.column}) not in avoided
        and one.groupings[0].size * other.groupings[0].size <= most_cells
    ]


def tests_in(tables: Iterable[Axes]) -> float:
    """Return about how many independent tests the overlapping groupings of some tables come to."""
    return sum((len(x[0].groupings) * len(x[-1].groupings)) ** 0.5 for x in tables)


def least_evidence(tests: float, chance: float) -> float:
    """Return the evidence that the best of some tables without an effect reaches by this chance.

    Twice a table's is 0 or a chi-squared of one degree, each half the time (Self and Liang 1987).
    """
    return float(ndtri(min(chance / max(tests, 1), 0.01)) ** 2 / 2)
