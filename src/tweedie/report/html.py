"""A self-contained page, with its plots embedded."""

import base64
from collections.abc import Callable
from html import escape
from typing import Any

from tweedie.errors import require
from tweedie.io.writing import FilePath, atomically, check_target
from tweedie.report.document import Document

Plot = Callable[..., Any]
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 2rem auto;
  max-width: 66rem; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #dfe3e8 }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .65rem; vertical-align: top }
thead th { border-bottom: 2px solid #1c2430; vertical-align: bottom }
tbody tr:nth-child(even) { background: #f4f6f8 }
.scroll { overflow-x: auto; overflow-wrap: normal }
.scroll td, .facts th { white-space: nowrap }
.wrapped td:first-child { white-space: normal; min-width: 16rem }
.lead { font-size: 1.1rem }
.notes { background: #fff6e8; border-left: 4px solid #d1600f; padding: .8rem 1rem .8rem 2rem }
.figures { display: grid; gap: 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100%; height: auto }
details { margin: .6rem 0 }
summary { cursor: pointer; color: #1f5fa8 }
figcaption, .footnote { color: #555; font-size: .88rem }
"""


def _figure(plot: Plot, caption: str) -> str:
    require("matplotlib", "plots")
    from tweedie.report.picture import picture

    title, image = picture(plot)
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return (
        f'<figure><img src="{source}" alt="{escape(title)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def figures(plots: list[tuple[Plot, str]]) -> str:
    drawn = "".join(_figure(plot, caption) for plot, caption in plots)
    return f'<div class="figures">{drawn}</div>' if drawn else ""


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def notes_and_facts(document: Document) -> tuple[str, str]:
    none = paragraph("Nothing was left out, and there were no warnings.")
    return document.notes_html() or none, document.facts_html()


def write_page(path: FilePath, title: str, lead: str, sections: dict[str, str]) -> None:
    body = "".join(f"<h2>{name}</h2>\n{content}\n" for name, content in sections.items() if content)
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>{paragraph(lead, 'lead')}\n{body}</body></html>\n"
    )
    with atomically(path) as file:
        file.write(page.encode(errors="replace"))


def check_report_target(path: FilePath) -> None:
    check_target(path)
    require("matplotlib", "plots")
