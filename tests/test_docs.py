import re
import runpy
import shlex

import pytest

import support
from tweedie.cli import main

DOCS = support.ROOT / "docs"
PAGES = [support.ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
EXTRAS = {
    "deployment.md": ["sqlglot"],
    "pricing-walkthrough.md": ["sqlglot"],
    "adapters.md": ["dask.dataframe", "sklearn", "torch"],
    "backend.md": ["numba", "numpyro", "torch", "lightgbm", "xgboost"],
}
BUILD = runpy.run_path(str(DOCS / "build.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_runs(page, tmp_path, monkeypatch):
    for extra in EXTRAS.get(page.name, ()):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    BUILD["run_page"](page, tmp_path)
    if "walkthrough" in page.name:
        commands = re.findall(r"^tweedie (.*)", text.replace("\\\n", ""), re.MULTILINE)
        assert {main(shlex.split(command)) for command in commands} == {0}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if heading:
            assert f"# {heading.replace('-', ' ')}\n" in linked.read_text(encoding="utf-8").lower()


def test_the_page_of_the_papers_is_current():
    assert (DOCS / "papers.md").read_text(encoding="utf-8") == BUILD["papers"]()


def test_the_reference_covers_every_public_name():
    """This needs no Sphinx. `make site` also checks that each name really gets an entry."""
    text = (DOCS / "reference.rst").read_text(encoding="utf-8")
    modules = re.findall(r"automodule:: (\S+)", text)
    classes = re.findall(r"autoclass:: \S+\.(\w+)", text)
    scalars = text.partition("py:module:: tweedie_core.scalar")[2]

    def is_covered(name):
        owner, _, last = name.rpartition(".")
        if owner == "tweedie_core.scalar":
            return f" {last}(" in scalars
        of_class = re.sub(r"\.[A-Z]\w*$", "", owner)
        return of_class in modules or name.partition(".")[0] in classes

    pinned = (support.ROOT / "tests" / "public_api.txt").read_text().splitlines()
    names = [line.partition("(")[0] for line in pinned if not line.startswith("$")]
    assert [name for name in names if not is_covered(name)] == []
