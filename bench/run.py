"""Run us and the peers side by side. The exit status is 1 if any answers disagree."""

import argparse
import os
import platform
import sys
import warnings
from importlib import metadata

import accuracy
import backend
import broad
import cases
import compiled
import curves
import growth
import harness
import quoting
import scaling
import search
import smooths
import territory
import tweedie_core

GROUPS = {
    "smooths": smooths.speed,
    "broad": broad.speed,
    "growth": growth.speed,
    "lasso": smooths.lasso,
    "curves": curves.curves,
    "after": curves.after,
    "quote": quoting.speed,
    **cases.GROUPS,
}
FITS = ["smooths", "broad", "lasso", "curves", "glm", "power", "models", "shapes"]
REPORTS = {
    "compiled": lambda: compiled.report(map(GROUPS.get, FITS)),
    "scaling": scaling.report,
    "accuracy": accuracy.report,
    "backend": backend.report,
    "prediction": smooths.prediction,
    "territory": territory.report,
    **search.REPORTS,
}
PEERS = {"glum", "superglm", "scikit-learn", "statsmodels", "numpy", "pandas", "pyarrow"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", help=f"default: all of {', '.join([*GROUPS, *REPORTS])}")
parser.add_argument("--alone", action="store_true", help="leave the peers out")
options = parser.parse_args()
if unknown := set(options.groups) - {*GROUPS, *REPORTS}:
    parser.error(f"there is no group {min(unknown)!r}")

versions = sorted(f"{d.name} {d.version}" for d in metadata.distributions() if d.name in PEERS)
print(
    f"{platform.machine()}, {os.cpu_count()} cores, {tweedie_core.instruction_set()}, Python "
    f"{platform.python_version()}"
)
print(", ".join(versions))
warnings.simplefilter("ignore")
agreed = []
for name in options.groups or [*GROUPS, *REPORTS]:
    if name in REPORTS:
        REPORTS[name]()
    else:
        agreed += [harness.report(case, not options.alone) for case in GROUPS[name]()]
sys.exit(not all(agreed))
