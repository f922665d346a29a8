"""The manual as a site, by Sphinx. A broken link, or a public name with no entry, is an error."""

import re
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from sphinx.util import logging

project, version = "tweedie", metadata.version("pytweedie")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
html_theme, html_title, html_show_copyright = "furo", f"tweedie {version}", False

myst_heading_anchors = 3
default_role = "code"
smartquotes = False  # which would make a dash of a flag's two hyphens

autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_mock_imports = [] if find_spec("torch") else ["torch"]
suppress_warnings = ["autodoc.mocked_object"]
napoleon_use_ivar = True


def show_values(parser):
    """Put each flag's value beside it, as --help does, and set flags in the texts as code."""
    formatter = parser._get_formatter()
    usage = parser.format_usage().removeprefix("usage: ").replace("\n       ", "\n")
    parser.usage = usage.rstrip()  # fixed now, before the flags are renamed
    for action in parser._actions:
        action.help = re.sub(r"--[a-z][a-z-]*", r"``\g<0>``", action.help)
        if action.option_strings and action.nargs != 0:
            value = formatter._format_args(action, action.dest.upper())
            action.option_strings = [f"{flag} {value}" for flag in action.option_strings]
            action.choices = None
    for group in parser._action_groups:
        group.title = group.title[0].upper() + group.title[1:]


def command():
    """Return the parser, with its examples as literal blocks."""
    from tweedie.cli.arguments import parser

    top = parser()
    for each in (top, *top._subparsers._group_actions[0].choices.values()):
        each.epilog = re.sub(r"examples?:", "For example::\n", each.epilog)
        show_values(each)
    return top


def is_skipped(app, what, name, *_):
    """Leave out internal labels, and the methods that scikit-learn adds to an estimator."""
    if name == "support":  # which is a mock where PyTorch is not installed
        return False
    return name.endswith("_request") or name in {"kind", "title"} or None


def without_private_arguments(app, what, name, item, options, signature, returns):
    """Results are not built by their users, so their constructors are not shown."""
    return ("", returns) if what == "class" and re.search(r"[( ]_", signature or "") else None


def swap_in_first_line(old, new):
    def swap(app, what, name, item, options, lines):
        if what in {"property", "attribute"}:
            lines[:1] = [line.replace(old, new) for line in lines[:1]]

    return swap


def check_public_names(app, env):
    entries = env.domains["py"].objects
    # The results' classes are pinned without their modules.
    known = {name.split(".", k)[-1] for name in entries for k in range(name.count(".") + 1)}
    pinned = (Path(app.confdir).parent / "tests" / "public_api.txt").read_text().splitlines()
    for name in (line.partition("(")[0] for line in pinned if not line.startswith("$")):
        if name not in known:
            logging.getLogger(__name__).warning("%s is not in reference.rst", name)


def setup(app):
    app.connect("autodoc-skip-member", is_skipped)
    app.connect("autodoc-process-signature", without_private_arguments)
    # Napoleon, at priority 500, would take a property's words before a colon for its type.
    app.connect("autodoc-process-docstring", swap_in_first_line(": ", "\0"), priority=400)
    app.connect("autodoc-process-docstring", swap_in_first_line("\0", ": "), priority=600)
    app.connect("env-check-consistency", check_public_names)
