"""From text, tables and figures to a page. Every piece of text is escaped here, and the page may load nothing."""

import base64
import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from jaxpolio.plots.style import figure_bytes
from jaxpolio.results.display import Section, section_html
from jaxpolio.support.diagnostics import Diagnostic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
DATE, INTERVAL = re.compile(r"\b\d{4}-\d\d-\d\d\b"), re.compile(r"\([-\d,.]+ to [-\d,.]+\)[.,]?")  # kept on one line
NARROW = 5.5  # inches of a figure that can stand beside text, and that a phone shows whole


class Caution(NamedTuple):
    """A caution on the page. `code` is that of the warning that it shows, and is empty for the report's own prose."""

    text: str
    code: str = ""

    @classmethod
    def of(cls, diagnostic: Diagnostic) -> "Caution":
        return cls(diagnostic.message, diagnostic.code)


class Limit(NamedTuple):
    """What a number takes for granted, even where nothing is amiss."""

    text: str


Part: TypeAlias = Section | Caution | Limit


class Answer(NamedTuple):
    question: str
    parts: list[Part]  # whose plain sentences are the findings
    figure: "Figure | None" = None
    below: Sequence[Part] = ()  # across the page


class Chapter(NamedTuple):
    heading: str
    parts: Sequence[Part]
    figure: "Figure | None" = None
    code: str = ""
    digits: int = 3  # in its tables
    folded: bool = True


def _part_html(part: Part, digits: int = 3) -> str:
    dated = DATE.sub(r"<time>\g<0></time>", _escaped_html(part, digits))
    return INTERVAL.sub(r'<span class="interval">\g<0></span>', dated)


def _escaped_html(part: Part, digits: int) -> str:
    if isinstance(part, Caution):
        return f'<p class="doubt"><strong>Caution.</strong> {html.escape(part.text)}</p>'
    return f'<p class="limit">{html.escape(part.text)}</p>' if isinstance(part, Limit) else section_html(part, digits)


def _figure_html(figure: "Figure | None", description: str) -> str:
    if figure is None:
        return ""
    inches, data = figure.get_figwidth(), base64.b64encode(figure_bytes(figure, "png", dpi=190)).decode()
    source = f'alt="Figure: {html.escape(description)}" src="data:image/png;base64,{data}"'
    return f'<figure class="{"wide" if inches > NARROW else ""}"><img width="{round(100 * inches)}" {source}></figure>'


def _answer_html(answer: Answer) -> str:
    layout = "beside" if answer.figure and answer.figure.get_figwidth() <= NARROW else ""
    words, figure = "".join(map(_part_html, answer.parts)), _figure_html(answer.figure, answer.question)
    return (
        f'<section class="answer"><h2>{html.escape(answer.question)}</h2>'
        f'<div class="{layout}"><div>{words}</div>{figure}</div>{"".join(map(_part_html, answer.below))}</section>'
    )


def _chapter_html(chapter: Chapter) -> str:
    lead, *rest = (_part_html(part, chapter.digits) for part in chapter.parts)
    code = f"<pre>{html.escape(chapter.code)}</pre>" if chapter.code else ""
    return (
        f"<details{'' if chapter.folded else ' open'}><summary>{html.escape(chapter.heading)}</summary>"
        f"{lead}{_figure_html(chapter.figure, chapter.heading)}{''.join(rest)}{code}</details>"
    )


def page_html(title: str, description: str, answers: Sequence[Answer], chapters: Sequence[Chapter]) -> str:
    style = Path(__file__).with_suffix(".css").read_text("utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<title>{html.escape(title)}</title><style>{style}</style></head>",
            f"<body><header><h1>{html.escape(title)}</h1>{section_html(description) if description else ''}</header>",
            '<main id="findings">',
            *map(_answer_html, answers),
            '</main><section id="details"><h2>Details, for modellers</h2>',
            *map(_chapter_html, chapters),
            "</section></body></html>\n",
        ]
    )
