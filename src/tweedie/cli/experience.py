"""The commands that come before a model: `join` and `one-way`."""

from argparse import Namespace
from pathlib import Path

from tweedie.cli import flags, output, scoring
from tweedie.cli.terminal import Progress
from tweedie.errors import DataError, require
from tweedie.experience import one_way as tabulating
from tweedie.experience.claims import join_claims
from tweedie.io.tables import read_contents, read_frame, refuse_stray_text
from tweedie.io.writing import atomically, write_table
from tweedie.report import experience
from tweedie.report.canvas import SIZE


def join(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    on = {text.partition("=")[0]: text.rpartition("=")[2] for text in options.on}
    progress.stage("Reading")
    reading = flags.reading(options, codes=[*on, *on.values()])
    policies, claims = read_contents(options.file, reading), read_frame(options.claims, reading)
    refuse_stray_text(claims, [options.amount])
    progress.stage("Joining")
    names = "amount", "exposure", "peril", "claim", "date", "start", "end", "spelling", "unmatched"
    caps = dict(options.cap or [])
    if "" in caps and len(caps) > 1:
        raise DataError("Give one --cap for all claims, or one for each peril by name.")
    cap = caps.get("", caps or None)
    joined = join_claims(
        policies.frame, claims, on, cap=cap, **flags.given(options, (*names, "prefix"))
    )
    progress.stage("Writing")
    scoring.write_beside(
        policies, dict(joined.data.iloc[:, policies.frame.shape[1] :].items()), options.output
    )
    progress.show(str(joined), joined.notes)


def one_way(options: Namespace, progress: Progress) -> None:
    output.check_targets(options)
    progress.stage("Reading")
    data = read_frame(options.file, flags.reading(options, codes=options.by))
    roles = flags.given(options, ("amount", "exposure", "counts", "premium"))
    refuse_stray_text(data, roles.values())
    table = tabulating.one_way(data, options.by, bins=options.bins, **roles)
    if options.export:
        write_table(table.reset_index(allow_duplicates=True), options.export)
    if options.plot:
        figure = require("matplotlib.figure", "plots").Figure(SIZE, 130, layout="constrained")
        experience.one_way(table, None, figure.add_subplot())
        with atomically(options.plot) as file:
            figure.savefig(file, format=Path(options.plot).suffix[1:].lower())
    progress.show(experience.levels_table("", table).text())
