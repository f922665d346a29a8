"""The manual as a site, by Sphinx. A broken link is an error."""

import re
from importlib import metadata
from importlib.util import find_spec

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
napoleon_use_ivar = True


def command():
    """Return the parser, with its examples as literal blocks."""
    from tweedie.cli.arguments import parser

    top = parser()
    for each in (top, *top._subparsers._group_actions[0].choices.values()):
        each.epilog = re.sub(r"examples?:", "For example::\n", each.epilog)
    return top


def setup(app):
    """Leave out the methods that scikit-learn adds to an estimator."""
    app.connect("autodoc-skip-member", lambda *given: given[2].endswith("_request") or None)
