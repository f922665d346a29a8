"""`join_claims`: a file of claims onto a file of policies, with every amount accounted for."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from tweedie.errors import (
    DataError,
    check_choice,
    check_number,
    counted,
    first_few,
    suggestion,
    warn,
)
from tweedie.experience.groups import in_order
from tweedie.frames.columns import Coded, as_level, as_numbers, factorise, read_column
from tweedie.frames.dates import end_days
from tweedie.frames.levels import Lookup, canonical
from tweedie.frames.table import Table, as_pandas, in_memory
from tweedie.report.document import Document
from tweedie.report.document import Table as Shown
from tweedie_core.arrays import Floats

_COLUMNS = ("claims", "amount", "excess")
_MOST_PERILS = 200
_LEFT_OUT = ' They are left out; unmatched="load" adds them to the loading.'
# A long number as a spreadsheet shows it, and one too long for a float as Java or C prints that.
_SHORTENED = re.compile(r"-?(\d([.,]\d+)?[eE]\+\d\d|\d\.\d+E(1[6-9]|[2-9]\d)|[1-9]\d{16,}\.0)")
_EMPTY = ("", as_level(b""))


@dataclass(frozen=True, eq=False, repr=False)
class JoinedClaims:
    """Policies with their claims.

    Attributes
    ----------
    data : data frame
        Every row of the policies, with its number of `claims`, their capped `amount`, and their
        `excess` over the cap.
    loading : float
        The amounts that belong to the portfolio but are in no row's `amount`, over those that
        are. Multiply fitted rates by one plus this.
    account : DataFrame
        What became of each claim and amount, and its part of the `loading`. The amounts add up to
        the claims file's total.
    notes : tuple of str
    loadings : dict
        Each peril's own loading, if the claims were split by peril. `data` then has the three
        columns for each too, such as `glass_amount`, and `account` has each peril's lines.
    """

    data: Any
    loading: float
    account: Any
    notes: tuple[str, ...]
    loadings: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"loadings": {}} | state)

    def __repr__(self) -> str:
        return account_document(self).text()


def account_document(joined: JoinedClaims) -> Document:
    labels, account = ["Peril"] * bool(joined.loadings) + [""], joined.account
    account = account[account["claims"] > 0] if joined.loadings else account
    table = account.reset_index().set_axis([*labels, "Claims", "Amount", "Loading"], axis=1)
    formats = {"Claims": "{:,}".format, "Amount": "{:,.2f}".format, "Loading": "{:.2%}".format}
    facts = {"Policies": counted(len(joined.data), "row"), "Loading": f"{joined.loading:.2%}"}
    if joined.loadings:
        facts["By peril"] = ", ".join(f"{name} {x:.2%}" for name, x in joined.loadings.items())
    shown = Shown.of("Account", table, len(labels), formats)
    return Document("Claims joined to policies", facts, [shown], list(joined.notes))


def joined_with(outcomes: list[str], names: list[str]) -> set[str]:
    """Return the columns that a join added with any of some `outcomes`, as their names tell."""
    starts = (name.removesuffix(_COLUMNS[0]) for name in names)
    added = {start: {start + x for x in _COLUMNS} for start in starts}
    added = {start: own for start, own in added.items() if own <= set(names)}
    own = [start for start in added if not added[start].isdisjoint(outcomes)]
    prefixes = tuple(start for start in added if any(x.startswith(start) for x in own))
    return {name for start in added if start.startswith(prefixes) for name in added[start]}


def _read(table: Table, name: str) -> Any:
    return read_column(table.native(name), name)


def _rounded(table: Table, name: str, values: Any) -> list[Any]:
    """Return the keys that are too long for the float, or the spelling, that holds them."""
    if not isinstance(values, Coded):
        exact = 2.0 ** (np.finfo(values.dtype).nmant + 1) if values.dtype.kind == "f" else np.inf
        return list(pd.unique(values[np.abs(values) >= exact]).tolist())
    if any(type(level) is int and abs(level) >= 2**53 for level in values.levels):
        native = table.native(name)  # a level does not tell whether it was a float
        cells = native.to_pylist() if hasattr(native, "to_pylist") else native.to_list()
        if floats := [x for x in cells if isinstance(x, float) and abs(x) >= 2**53]:
            return floats
    return [x for x in values.levels if isinstance(x, str) and _SHORTENED.fullmatch(x.strip())]


def _key(table: Table, name: str, owner: str) -> Coded:
    """Return a column of identifiers, in which equal ones have one code, and empty text none."""
    values = _read(table, name)
    if rounded := _rounded(table, name, values):
        raise DataError(
            f"The {owner}' {name!r} has lost digits, so two keys may have become one: "
            f"{first_few(rounded)}. Read the column from its source as text or whole numbers."
        )
    column = factorise(values)
    if not any(isinstance(level, str) for level in column.levels):
        return column
    same = canonical(column.levels)
    levels = [level for level in dict.fromkeys(same.values()) if level not in _EMPTY]
    places = {level: k for k, level in enumerate(levels)}
    codes = np.array([*(places.get(same[level], -1) for level in column.levels), -1])
    return Coded(codes[column.codes], levels)


def _keys(policies: Table, claims: Table, on: Any) -> tuple[Any, Any]:
    """Return a number for each policy's key and each claim's, negative where there is none."""
    pairs = on if isinstance(on, dict) else {x: x for x in ([on] if isinstance(on, str) else on)}
    joint = np.zeros(policies.rows + claims.rows, np.int64)
    for left, right in pairs.items():
        own, other = _key(policies, left, "policies"), _key(claims, right, "claims")
        find = Lookup(left, own.levels, range(len(own.levels)))
        codes = np.append(own.codes, np.array([*map(find, other.levels), -1])[other.codes])
        known = (joint >= 0) & (codes >= 0)
        joint = np.where(known, pd.factorize(joint * (len(own.levels) + 1) + codes)[0], -1)
    return joint[: policies.rows], joint[policies.rows :]


def _rows(keys: Any, wanted: Any, dates: list[Floats] | None) -> Any:
    """Return each claim's row among the policies, or -1. `dates` are the first and last days of
    the claims' dates, then of the policies' periods."""
    left = pd.DataFrame({"key": keys, "row": np.arange(keys.size)})[keys >= 0]
    pairs = pd.DataFrame({"key": wanted, "claim": np.arange(wanted.size)}).merge(left, on="key")
    claim, row = pairs["claim"].to_numpy(), pairs["row"].to_numpy()
    if dates is not None:
        first, last = dates[0][claim], dates[1][claim]
        start, end = dates[2][row], np.nan_to_num(dates[3], nan=np.inf)[row]
        within, is_inside = (start <= last) & (first <= end), (start <= last) & (first < end)
        # On the day that one period ends and the next starts, a claim is the next one's.
        within &= is_inside | ~np.isin(claim, claim[is_inside])
        claim, row = claim[within], row[within]
    if (several := np.flatnonzero(np.bincount(claim) > 1)).size:
        advice = (
            "Their periods overlap, or the claim's date spans both. A year or month as end= is "
            "covered to its last day."
            if dates
            else "Add the period to on=, or give date=, start= and end=."
        )
        raise DataError(
            f"Several rows of the policies match {counted(several.size, 'claim')}, which would "
            f"count twice (positions {first_few(several.tolist())}). {advice}"
        )
    found = np.full(wanted.size, -1)
    found[claim] = row
    return found


def _with_columns(data: Any, columns: dict[str, Any]) -> Any:
    if isinstance(data, pd.DataFrame | dict):
        return (as_pandas(data) if isinstance(data, dict) else data).assign(**columns)
    frame = nw.from_native(data).lazy().collect()
    new = (nw.new_series(k, x, backend=frame.implementation) for k, x in columns.items())
    return frame.with_columns(*new).to_native()


def _perils(claims: Table, column: str | None, notes: list[str]) -> tuple[list[str], Any]:
    """Return their names, and each claim's place among them."""
    if column is None:
        return [], np.zeros(claims.rows, np.intp)
    given = _key(claims, column, "claims")
    if blank := int((given.codes < 0).sum()):
        notes.append(
            warn(f"{column!r} is missing for {counted(blank, 'claim')}, kept as one more peril.")
        )
    found = in_order(given)
    used, places = np.unique(found.codes, return_inverse=True)
    if used.size > _MOST_PERILS:
        raise DataError(f"{column!r} has {used.size:,} values. Is it the column of perils?")
    return [str(found.levels[k]) for k in used], places


def _caps(cap: Any, perils: list[str]) -> Floats:
    """Return each peril's, or one for all claims."""
    if not isinstance(cap, Mapping):
        most = np.inf if cap is None else check_number("cap", cap, "a positive amount", 0, np.inf)
        return np.full(len(perils) or 1, most)
    if not perils:
        raise DataError("A cap for each peril needs peril=, the claims' column that names them.")
    caps, find = np.full(len(perils), np.inf), Lookup("peril", perils, range(len(perils)))
    for name, size in cap.items():
        if (place := find(as_level(name))) < 0:
            raise DataError(f"No claim has the peril {name!r}. {suggestion(str(name), perils)}")
        if size is not None:
            caps[place] = check_number(f"The cap of {name}", size, "a positive amount", 0, np.inf)
    return caps


def _account(lines: dict[str, tuple[Any, Floats]], among: Any, unmatched: str) -> Any:
    """Return the claims and amounts of each line, among some claims. The first is what is kept."""
    account = pd.DataFrame(
        [(int((chosen & among).sum()), x[chosen & among].sum()) for chosen, x in lines.values()],
        list(lines),
        ["claims", "amount"],
    )
    account["loading"] = account["amount"] / (account["amount"].iloc[0] or np.nan)
    left_out = [] if unmatched == "load" else ["unmatched", "missing exposure"]
    account.loc[account.index.isin(["up to the cap", *left_out]), "loading"] = 0.0
    return account


def join_claims(
    policies: Any,
    claims: Any,
    on: str | list[str] | dict[str, str],
    *,
    amount: str = "amount",
    exposure: str | None = None,
    cap: float | Mapping[Any, float] | None = None,
    claim: str | None = None,
    date: str | None = None,
    start: str | None = None,
    end: str | None = None,
    spelling: str | None = None,
    unmatched: str = "drop",
    prefix: str = "",
    peril: str | None = None,
) -> JoinedClaims:
    """Add each policy's claims to it, capped one by one, and give the rest as a loading.

    No policy is lost. Nil claims are not counted. What no model could take goes into the loading
    with the excess: negative claims, and claims on a row with no exposure. Where the exposure is
    missing there is a warning, and the claims are treated as those with no policy are.

    Parameters
    ----------
    on : str, list of str or mapping
        The key's columns. A mapping takes their names in the policies to those in the claims.
    amount : str
        The claims' column of amounts.
    exposure : str, optional
        The policies' column, to find rows with none.
    cap : float or mapping, optional
        The most that one claim keeps. With `peril`, it may be given for some perils by name.
    claim : str, optional
        The claims' identifier, if a claim has several rows. They are added before the cap.
    date, start, end : str, optional
        The claims' date and the policies' periods, if a key has a row for each period. An end
        that is blank, or in the year 9999, is open.
    spelling : str, optional
        Of ambiguous dates, such as "day-first".
    unmatched : {"drop", "load", "raise"}
        Claims with no policy are left out with a warning, as their exposure is absent too; or
        added to the loading; or refused.
    prefix : str
        For the names of the new columns.
    peril : str, optional
        The claims' column of perils. Each gets columns and a loading of its own, beside the totals.
    """
    check_choice("unmatched", unmatched, ("drop", "load", "raise"))
    policies = in_memory(policies)
    own, other, notes = Table(policies), Table(claims), list[str]()
    perils, kinds = _perils(other, peril, notes)
    caps, starts_of = _caps(cap, perils), [prefix, *(f"{prefix}{name}_" for name in perils)]
    if taken := [x + name for x in starts_of for name in _COLUMNS if x + name in own]:
        raise DataError(
            f"The policies already have a column {taken[0]!r}. Drop it, or give prefix=."
        )
    dates = None
    if date and start and end:
        claimed, starts, ends = (
            end_days(_read(table, name), repr(name), spelling, is_end)
            for table, name, is_end in ((other, date, False), (own, start, False), (own, end, True))
        )
        dates = [*claimed, starts[0], ends[1]]
    elif date or start or end:
        raise DataError("Give all of date=, start= and end=, or none.")
    sizes, rows = as_numbers(_read(other, amount), amount), _rows(*_keys(own, other, on), dates)
    if (infinite := np.flatnonzero(np.isinf(sizes))).size:
        raise DataError(f"{amount!r} is infinite at positions {first_few(infinite.tolist())}.")
    if (lost := np.flatnonzero(rows < 0)).size:
        text = (
            f"No policy matches {counted(lost.size, 'row')} of the claims' {rows.size:,}, with an "
            f"amount of {np.nansum(sizes[lost]):,.2f} (positions {first_few(lost.tolist())})."
        )
        if unmatched == "raise" or lost.size > rows.size / 2:
            raise DataError(f"{text} Check the keys, or leave out the claims of other policies.")
        notes.append(warn(text + _LEFT_OUT) if unmatched == "drop" else text)
    if blank := int(np.isnan(sizes).sum()):
        notes.append(warn(f"{amount!r} is missing for {counted(blank, 'claim')}, taken as nil."))
    sizes = np.nan_to_num(sizes)
    if claim is not None:
        names = _key(other, claim, "claims").codes.astype(np.int64)
        # An identifier may be unique only within its policy.
        names = np.where((names < 0) | (rows < 0), names.size + np.arange(names.size), names)
        codes, cells = pd.factorize((names * caps.size + kinds) * (own.rows + 1) + rows + 1)
        kinds = cells // (own.rows + 1) % caps.size
        net, gross = np.bincount(codes, sizes), np.bincount(codes, np.abs(sizes))
        rows, sizes = cells % (own.rows + 1) - 1, np.where(np.abs(net) > 1e-12 * gross, net, 0)

    volume = np.ones(own.rows) if exposure is None else as_numbers(_read(own, exposure), exposure)
    is_unknown = np.append(~np.isfinite(volume), False)[rows]
    if (unknown := np.flatnonzero(~np.isfinite(volume))).size:
        text = (
            f"{exposure!r} is missing or infinite in {counted(unknown.size, 'row')} of the "
            f"policies (positions {first_few(unknown.tolist())})."
        )
        if is_unknown.any():
            text += f" Their claims have an amount of {sizes[is_unknown].sum():,.2f}."
            if unmatched == "raise":
                raise DataError(f"{text} Give those rows their exposure.")
            text += _LEFT_OUT if unmatched == "drop" else " They are in the loading."
        notes.append(warn(text))
    is_matched = (rows >= 0) & ~is_unknown
    is_covered = is_matched & np.append(volume > 0, False)[rows]
    most = caps[kinds]
    kept, capped = is_covered & (sizes > 0), np.minimum(sizes, most)
    lines = {
        "up to the cap": (kept, capped),
        "above the cap": (kept & (sizes > most), sizes - capped),
        "negative": (is_matched & (sizes < 0), sizes),
        "no exposure": (is_matched & ~is_covered & (sizes > 0), sizes),
        "nil": (is_matched & (sizes == 0), sizes),
        "unmatched": (rows < 0, sizes),
    } | ({"missing exposure": (is_unknown, sizes)} if is_unknown.any() else {})
    if not kept.any():
        raise DataError("No claim with a positive amount matches a policy with exposure.")
    account = _account(lines, True, unmatched)
    if share := account.loc["no exposure", "loading"]:
        notes.append(f"Claims on rows with no exposure add {share:.2%} to the loading.")
    columns, chosen = {}, [kept, *(kept & (kinds == k) for k in range(len(perils)))]
    for first, used in zip(starts_of, chosen, strict=True):
        for name, x in zip(_COLUMNS, (None, capped[used], (sizes - capped)[used]), strict=True):
            columns[first + name] = np.bincount(rows[used], x, own.rows)
    loading = float(account["loading"].sum())
    accounts = {name: _account(lines, kinds == k, unmatched) for k, name in enumerate(perils)}
    loadings = {name: float(x["loading"].sum(skipna=False)) for name, x in accounts.items()}
    if empty := [name for name in perils if np.isnan(loadings[name])]:
        notes.append(warn(f"No claim is kept, and so no loading is known, for {first_few(empty)}."))
    account = pd.concat(accounts) if perils else account
    return JoinedClaims(_with_columns(policies, columns), loading, account, tuple(notes), loadings)
