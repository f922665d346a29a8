"""Checks of a reading against its cells. Each refusal names the option that settles it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie.errors import DataError, first_few, warn
from tweedie.frames.columns import Level, Mask
from tweedie.triangles.calendar import SLOPES, Placement
from tweedie.triangles.cells import Choices, Entries, name_cells
from tweedie_core.arrays import Floats


def _chance(blank: Mask, filled: Mask, evidence: Mask) -> tuple[Floats, Floats]:
    """Return for each cell the chance that it is filled, from the cells of its column that count
    as evidence; and for each blank one the log of the chance that it is not."""
    active = filled.any(axis=1, keepdims=True)
    evidence = evidence & active
    share = active * (filled & evidence).sum(axis=0) / (evidence.sum(axis=0) + 0.5)
    return share, np.log1p(-share) * blank


@dataclass(frozen=True)
class Sheet:
    """A reading with its amounts, which are NaN where there is none."""

    entries: Entries
    found: Placement
    origins: list[Level]
    developments: list[Level]
    amounts: Floats
    choices: Choices
    notes: list[str]

    def name(self, marked: Mask) -> str:
        return name_cells(self.origins, self.developments, marked)

    def _written(self, marked: Mask) -> str:
        """Return the table's own developments for some cells."""
        found, entries = self.found, self.entries
        chosen = marked[found.rows[entries.i], found.columns] & (found.columns >= 0)
        return first_few([entries.developments[j] for j in np.unique(entries.j[chosen])], 12)

    @property
    def _moved(self) -> Mask:
        """The cells in which something happened."""
        values = np.nan_to_num(self.amounts)
        if not self.choices.cumulative:
            return np.asarray(values != 0)
        columns = np.where(self.found.known, np.arange(1, values.shape[1] + 1), 0)
        before = np.pad(np.maximum.accumulate(columns, axis=1), ((0, 0), (1, 0)))[:, :-1]
        earlier = np.take_along_axis(np.pad(values, ((0, 0), (1, 0))), before, axis=1)
        later = np.logical_or.accumulate((values != 0)[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(self.found.known & (values != earlier) & later)

    # ---- The future ----

    def padding(self) -> Mask | None:
        """Return the cells that only pad the future, with zeros or the last amount."""
        found, moved = self.found, self._moved
        if self.choices.padded is False or not moved.any():
            return None
        is_full = bool(found.past.all())
        if is_full and not found.by_valuation:  # a rectangle shows its slope only by its width
            stated, (height, width) = found.stated_slope, moved.shape
            slopes = [k for k in SLOPES if k == 1 or width > 0.75 * k * max(height - 1, 2)]
            tried = (replace(found, slope=k, known=moved) for k in ([stated] if stated else slopes))
            found = min(tried, key=lambda each: each.past.sum())
        last = found.calendar[moved].max()
        corner: Mask = self.found.known & (found.calendar > last)
        if not corner.any() or self.choices.padded:
            return corner if corner.any() else None
        chance = np.exp(_chance(corner, moved, self.found.known & ~corner)[1].sum())
        youngest = (last - found.calendar[-1, 0]) / found.slope  # its age then, in origin periods
        dropped = (corner & (self.amounts == 0)).any(axis=1) & moved.any(axis=1)
        zeroed = self.choices.cumulative and not self.amounts[corner].any() and dropped.sum() >= 3
        fresh = is_full and 0 <= youngest < 1
        told = f"Nothing changes after one diagonal, in {self.name(corner)}"
        if (zeroed and youngest >= 0) or (fresh and chance < 1e-3):
            self.notes.append(
                warn(f"{told}. They are read as the future. If they are known, give padded=False.")
            )
            return corner
        if chance < (0.4 if fresh else 1e-3):
            advice = (
                "If they only pad the future, give padded=True; if they are known, padded=False."
            )
            # A real book may fall quiet at any date, but padding starts at a corner of the table.
            at_corner = youngest < 1 or last <= found.calendar[0, -1]
            if at_corner and (youngest >= 0 or (is_full and youngest >= -1)):
                raise DataError(f"{told}. {advice}")
            self.notes.append(warn(f"{told}, as when a book has closed. {advice}"))
        return None

    def refuse_odd_valuation(self) -> None:
        """A last diagonal at ages that no other cell has is not a whole period after the others."""
        found = self.found
        known = found.known
        last = known & (found.calendar == found.calendar[known].max())
        alone = known.sum(axis=0)[last.any(axis=0)] == 1
        if (
            alone.size >= 2
            and alone.all()
            and last.sum() >= 0.8 * known.any(axis=1).sum()
            and (known.sum(axis=0)[: np.flatnonzero(last.any(axis=0))[-1]] > 1).any()
            and self.choices.history != "complete"
        ):
            raise DataError(
                f"The last valuation ({self._written(last)}) is not a whole period after the "
                "others, so its amounts are at ages that no earlier origin shows. Leave it out "
                "with ignore=, or value every diagonal at that time of year."
            )

    def refuse_strays(self) -> None:
        """A row of factors, or a column of premiums, reaches far past the others' diagonal."""
        found = self.found
        known = found.known
        if min(known.shape) < 3 or self.choices.history == "complete" or found.by_valuation:
            return
        for line, role, label in (
            (np.s_[:, -1], "column", self.developments[-1]),
            (np.s_[-1, :], "row", self.origins[-1]),
        ):
            rest = known.copy()
            rest[line] = False
            if not rest.any() or known[line].mean() < 0.5:
                continue
            slopes = SLOPES if found.past.all() else [found.slope]
            others = min(
                (replace(found, known=rest, slope=k) for k in slopes), key=lambda x: x.gaps
            )
            time, inside = others.calendar, others.past.copy()
            inside[line] = False
            reach = max(others.slope, found.times[-1] - found.times[-2] if role == "column" else 1)
            beyond = known[line] & (time[line] > time[rest].max() + reach)
            to_edge = role == "column" and known[line].all() and not inside[-1, -2]
            if (beyond.sum() >= 2 or to_edge) and rest.sum() >= 0.75 * inside.sum() and found.gaps:
                raise DataError(
                    f"The {role} {label!r} has amounts far past the last diagonal of the others, "
                    "so it is no period of the triangle. Leave it out with ignore=."
                )

    def refuse_valuations_as_ages(self) -> None:
        moved = self._moved
        height, width = moved.shape
        corner = np.arange(width) < np.arange(height)[:, None] * min(1, width / height)
        late = moved[height // 2 :].any(axis=1).sum()
        if (
            self.found.past.all()
            and late >= 2
            and corner.sum() >= 3
            and not (moved & corner).any()
            and (not self.found.by_valuation and self.choices.spelling != "ages")
        ):
            raise DataError(
                "Read as ages, the developments leave no future, and the younger an origin is the "
                'later it starts. If they are dates of valuation, give spelling="valuations"; if '
                'they are ages, spelling="ages".'
            )

    # ---- The past ----

    def late_start(self) -> Mask | None:
        """Return the cells from before the table's history begins, which are unknown."""
        found, choices, moved = self.found, self.choices, self._moved
        if choices.history == "complete" or not moved.any():
            return None
        corner: Mask = found.calendar < found.calendar[moved].min()
        if not corner.any() or choices.history == "late":
            return corner
        zeros = corner & found.known
        if zeros.any():
            # A thin book has quiet cells everywhere, and may well start with some.
            active = moved.any(axis=1, keepdims=True)
            quiet = np.log(np.mean(~moved[found.known & active & ~corner]) + 1e-9)
            logs = np.maximum(_chance(corner, moved, found.known & ~corner)[1], quiet)
            is_doubtful = logs.sum() < np.log(1e-5) and (corner & active).sum() >= 6
        else:
            chance = _chance(corner, moved, found.past & ~corner)[1].sum()
            is_doubtful = chance < np.log(0.25 if choices.cumulative else 0.1)
            if choices.cumulative or not choices.fill:  # unknown is then the safe reading
                return corner if is_doubtful else None
        if is_doubtful:
            raise DataError(
                f"Nothing is recorded before one diagonal, in {self.name(corner)}. If the history "
                'starts there, give history="late"; if nothing was paid, history="complete".'
            )
        return None

    def refuse_thin_diagonals(self, absent: Mask) -> None:
        """Cells that would count as no payment, where a whole valuation seems to be missing."""
        found = self.found
        if self.choices.history == "complete" or not absent.any():
            return
        times, diagonal = np.unique(found.calendar, return_inverse=True)
        diagonal = diagonal.reshape(absent.shape)

        def total(values: Any) -> Any:
            return np.bincount(diagonal.ravel(), (values * found.past).ravel(), times.size)

        present = total(found.known)
        share, logs = _chance(absent, found.known, (present > 0)[diagonal] & found.past)
        thin = (present < total(share) / 3) & (total(logs) < np.log(0.01))
        if thin.any():
            raise DataError(
                f"A valuation is absent or nearly so: there is no row for "
                f"{self.name(absent & thin[diagonal])}. If they are not known, give fill=False; if "
                'nothing was paid in them, history="complete".'
            )

    def refuse_blank_diagonal(self, trailing: Mask) -> None:
        raise DataError(
            f"The last diagonal has no amount in {self.name(trailing)}. If nothing was paid there, "
            "give fill=True; to forecast such cells, fill=False."
        )

    def refuse_lost_segments(self, rows: Floats) -> None:
        """In a sum of cumulative amounts, a segment with no row would take its total away."""
        lost = (rows > 0) & (rows < np.maximum.accumulate(rows, axis=1))
        if lost.any():
            raise DataError(
                f"There are fewer rows than at an earlier age for {self.name(lost)}, so the sum "
                "of the cumulative amounts would lose a segment. Name the columns that tell the "
                "segments apart with segment=, and each is carried forward; or add the rows."
            )


def other_kind(amounts: Floats, cumulative: bool, basis: str) -> list[str]:
    """Warn of amounts that look cumulative but were called incremental, or the reverse.

    A long-tailed line's payments rise for years, and so fall in fewer than half the steps. That is
    still far more than cumulative payments do, though not incurred amounts.
    """
    before, after = amounts[:, :-1], amounts[:, 1:]
    steps = (before > 0) & ~np.isnan(after)
    if steps.sum() < 10:
        return []
    if cumulative:
        rows = amounts[steps.sum(axis=1) > 1]
        latest = np.array([row[~np.isnan(row)][-1] for row in rows])
        count, verb = np.count_nonzero(after[steps] < before[steps]), "fall"
        share = 1 / 4 if basis == "paid" else 1 / 2  # of the steps, and of the peaks that is lost
        peaks = np.nanmax(rows, axis=1).sum()
        is_odd = count > share * steps.sum() and latest.sum() < (1 - share) * peaks
    else:
        count, verb = np.count_nonzero(after[steps] >= 0.8 * before[steps]), "hold or rise"
        is_odd = count >= 0.9 * steps.sum() and steps.any(axis=0).sum() >= 4
        is_odd &= np.ptp(after[steps]) > 0 and after[steps].sum() > 0.97 * before[steps].sum()
    kinds = ("cumulative", "incremental")[:: 1 if cumulative else -1]
    text = (
        f"The amounts were given as {kinds[0]}, but look {kinds[1]}: they {verb} in {count} of "
        f"{steps.sum()} steps. If they are, every figure here is wrong."
    )
    text += ' If they are incurred, give basis="incurred".' * (cumulative and basis == "paid")
    return [warn(text)] if is_odd else []
