"""The commands that take a tariff: `edit`, `perils`, `quote`, `dislocation`, `report` and `sql`."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from tweedie.cli import flags, output, scoring
from tweedie.cli.terminal import Progress
from tweedie.design.inputs import reader_of
from tweedie.errors import DataError
from tweedie.frames.columns import as_level, looks_numeric
from tweedie.io.tables import read_frame
from tweedie.io.writing import atomically, write_table
from tweedie.report.document import Table, number
from tweedie.report.experience import levels_table
from tweedie.tariff import tariff as tariffs
from tweedie.tariff.tariff import Tariff


def _open(path: str) -> Tariff:
    if not isinstance(found := scoring.open_model(path), Tariff):
        raise DataError(f"{path} is a saved model. Make its tables with tweedie tariff.")
    return found


def _value(tariff: Tariff, name: str, text: str) -> Any:
    """Return a number, unless the column's levels are text."""
    levels = reader_of(tariff).levels.get(name, [])
    is_code = any(isinstance(x, str) and not x.startswith("(") for x in levels)
    if is_code or not looks_numeric(text):
        truths = {} if is_code else {"true": True, "false": False}
        return truths.get(text.casefold(), text or None)
    return int(text) if text.strip().isdecimal() else as_level(float(text))


def _names(tariff: Tariff, text: str) -> list[str]:
    """A name may have commas of its own, as I(bonus in [50, 51]) has."""
    known = {*tariff.tables, *tariff.multipliers}
    known |= {name for own in tariff.perils.values() for name in (*own.tables, *own.multipliers)}
    names, pieces = [], text.split(",")
    while pieces:
        ends = range(len(pieces), 0, -1)
        count = next((k for k in ends if ",".join(pieces[:k]).strip() in known), 1)
        names.append(",".join(pieces[:count]).strip())
        pieces = pieces[count:]
    return names


def _typed(path: str, options: Namespace) -> Any:
    """A table's levels keep their spelling, as 01 does."""
    headings = read_frame(path, flags.reading(options)).columns
    return read_frame(path, flags.reading(options, codes=list(map(str, headings))))


def _balanced(tariff: Tariff, text: str | None, data: Any, options: Namespace) -> Tariff:
    if data is None:
        raise DataError("--balance needs --data, the policies.")
    target: Any = text
    if text is not None:
        target = (
            _open(text) if Path(text).is_file() else float(text) if looks_numeric(text) else text
        )
    given = flags.given(options, ("exposure", "total", "change"))
    given |= {"y": options.amount} if options.amount and text is None else {}
    return tariff.balance(data, target, unseen=options.unseen, **given)


def _step(tariff: Tariff, flag: str, value: Any, data: Any, options: Namespace) -> Tariff:
    tariff = tariff if data is None else tariffs.measured_on(tariff, data)
    match flag:
        case "table":
            return tariff.with_table(value[0], _typed(value[1], options))
        case "clip":
            return tariff.clip(*value)
        case "only":
            return tariff.only(*_names(tariff, value))
        case "without":
            return tariff.without(*_names(tariff, value))
        case "fix":
            return tariff.fix({value[0]: _value(tariff, *value)})
        case "rebase":
            return tariff.rebase({value[0]: _value(tariff, *value)})
        case "loading":
            if value[0] and not tariff.perils:
                raise DataError(f"The tariff has no perils, so it has no {value[0]!r} to load.")
            return tariff.with_loading(dict([value]) if value[0] else value[1])
        case "round":
            return tariff.round(value)
        case "cap":
            return tariff.capped(value, options.down, options.up)
    return _balanced(tariff, value, data, options)


def edit(options: Namespace, progress: Progress) -> None:
    output.check_targets(options, *(x[1] for flag, x in options.steps if flag == "table"))
    used = {flag for flag, _ in options.steps}
    for flag, needed in {
        "down": "cap",
        "up": "cap",
        "change": "balance",
        "total": "balance",
    }.items():
        if getattr(options, flag) is not None and needed not in used:
            raise DataError(f"--{flag} needs --{needed}.")
    if (options.model == "-") != (options.base_rate is not None):
        raise DataError("A new tariff needs both - in place of a file, and --base-rate.")
    steps = options.steps
    if options.model == "-":
        typed = {value[0]: _typed(value[1], options) for flag, value in steps if flag == "table"}
        roles = flags.given(options, ("exposure", "amount"))
        tariff = Tariff.from_tables(options.base_rate, typed, **roles)
        steps = [step for step in steps if step[0] != "table"]
    else:
        tariff = _open(options.model)
    progress.stage("Reading")
    data = scoring.read_for([tariff], options).frame if options.file else None
    progress.stage("Editing")
    for flag, value in steps:
        tariff = _step(tariff, flag, value, data, options)
    tariff.export(options.output)
    progress.show(str(tariff), tariff.notes)


def perils(options: Namespace, progress: Progress) -> None:
    output.check_targets(options, *(path for _, path in options.parts))
    if len(dict(options.parts)) < len(options.parts):
        raise DataError("A peril is named twice.")
    tariff = tariffs.perils({name: _open(path) for name, path in options.parts})
    tariff.export(options.output)
    progress.show(str(tariff), tariff.notes)


def quote(options: Namespace, progress: Progress) -> None:
    tariff = _open(options.model)
    policy = {name: _value(tariff, name, text) for name, text in options.policy}
    steps = tariff.explain(policy, unseen=options.unseen)
    if options.json:
        listed = steps.astype(object).where(steps.notna(), None).to_dict("records")
        progress.show(json.dumps({"rate": steps["rate"].iloc[-1], "steps": listed}, indent=1))
        return
    formats = dict.fromkeys(("Factor", "Rate"), lambda x: number(x, 6))
    progress.show(
        Table.of("", steps.rename(columns=str.capitalize), steps.shape[1] - 2, formats).text()
    )


def _current(tariff: Tariff, options: Namespace) -> Any:
    given = options.current or []
    pairs = dict(text.partition("=")[::2] for text in given)
    if given and pairs.keys() <= tariff.perils.keys() and all(pairs.values()):
        return pairs
    if len(given) > 1:
        raise DataError("Give --current once, or as PERIL=COL for each peril.")
    if given and Path(given[0]).is_file():
        return scoring.open_model(given[0])
    return given[0] if given else None


def dislocation(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    tariff = _open(options.model)
    current = _current(tariff, options)
    progress.stage("Reading")
    data = scoring.read_for([tariff, current], options).frame
    table = tariff.dislocation(
        data, current, options.by, total=options.total, unseen=options.unseen
    )
    if options.export:
        write_table(table.reset_index(allow_duplicates=True), options.export)
    progress.show(levels_table("Dislocation", table).text())


def report(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    tariff = _open(options.model)
    models = [tariff, current := _current(tariff, options)]
    progress.stage("Reading")
    data = scoring.read_for(models, options).frame
    held_out = (
        scoring.read_for(models, options, options.held_out).frame if options.held_out else None
    )
    progress.stage("Writing")
    tariff.report(
        options.report, data, current, held_out=held_out, total=options.total, unseen=options.unseen
    )
    progress.stage("")


def sql(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    table = [*options.schema, options.table]
    text = _open(options.model).sql(
        table, options.dialect, column=options.column, unseen=options.unseen
    )
    progress.stage("")
    if options.output:
        with atomically(options.output) as file:
            file.write(f"{text};\n".encode())
        return
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", newline="")  # a level must not be respelt
    print(f"{text};")
