"""From text, tables and figures to a page. Every piece of text is escaped here, and the page may load nothing."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxpolio.plots.style import figure_bytes
from jaxpolio.results.display import Section, section_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Chapter(NamedTuple):
    heading: str
    sections: list[Section]
    figure: "Figure | None" = None
    code: str = ""


def _figure(figure: "Figure", description: str) -> str:
    inches, data = figure.get_figwidth(), base64.b64encode(figure_bytes(figure, "png", dpi=170)).decode()
    wide = ' class="wide"' if inches > 7 else ""
    source = f'alt="{html.escape(description)}" src="data:image/png;base64,{data}"'
    return f'<figure><img{wide} width="{round(100 * inches)}" {source}></figure>'


def _chapter(chapter: Chapter) -> str:
    lead, *rest = map(section_html, chapter.sections)
    figure = _figure(chapter.figure, f"Figure: {chapter.heading}") if chapter.figure else ""
    code = f"<pre>{html.escape(chapter.code)}</pre>" if chapter.code else ""
    return f"<section><h2>{html.escape(chapter.heading)}</h2>{lead}{figure}{''.join(rest)}{code}</section>"


def _box(heading: str, items: Sequence[str]) -> str:
    points = "".join(f"<li>{html.escape(item)}</li>" for item in items)
    return f'<section id="{heading.lower()}"><h2>{heading}</h2><ul>{points}</ul></section>' if items else ""


def page(
    title: str, description: str, findings: Sequence[str], warnings: Sequence[str], chapters: Sequence[Chapter]
) -> str:
    style = Path(__file__).with_suffix(".css").read_text("utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<title>{html.escape(title)}</title><style>{style}</style></head>",
            f"<body><h1>{html.escape(title)}</h1>{section_html(description) if description else ''}",
            _box("Findings", findings),
            _box("Warnings", warnings),
            *map(_chapter, chapters),
            "</body></html>\n",
        ]
    )
