"""A model's flow diagram."""

import collections
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Patch

from jaxpolio.plots.style import COLOURS, NotebookFigure, escape_math

Link = tuple[str, int | None, int | None, bool]  # a name, its ends, and whether it is an infection
Ends = tuple[int | None, int | None]
Point = tuple[float, float]
COLUMN, ROW, WIDEST = 1.9, 1.55, 7  # inches, inches and columns


def _places(count: int, links: Sequence[Link]) -> list[Point]:
    """Position the compartments: each to the right of an earlier one that feeds it, in the first row with room."""
    cells: list[tuple[int, int]] = []
    for index in range(count):
        feeders = [
            cells[source] for _, source, target, _ in links if target == index and source is not None and source < index
        ]
        column, row = max(feeders, default=(-1, 0))
        column = (column + 1) % WIDEST
        while (column, row) in cells:
            row += 1
        cells.append((column, row))
    return [(COLUMN * column, -ROW * row) for column, row in cells]


def _draw_box(axes: Axes, place: Point, name: str, infected: bool) -> Patch | None:
    frame = {"boxstyle": "round,pad=0.5", "fc": "#FBE3D3" if infected else "#DCECF7", "ec": "0.35"}
    size = 12 if len(name) < 4 else 8.5
    return axes.text(*place, escape_math(name), ha="center", va="center", size=size, bbox=frame).get_bbox_patch()


def _tail_and_head(ends: Ends, places: Sequence[Point]) -> tuple[Point, Point]:
    """An arrow's two ends. An inflow starts just above its box, and an outflow ends just below its box."""
    source, target = ends
    if source is None:
        x, y = places[target or 0]
        return (x - 0.25, y + 0.6), (x, y)
    x, y = places[source]
    head = (x + 0.25, y - 0.55) if target is None else places[target]
    return (x, y), head


def _bend(tail: Point, head: Point, comes_back: bool) -> float:
    """An arrow's curvature. It bends round an arrow that comes back, and round the boxes between its ends."""
    if comes_back:
        return 0.18
    neighbours = abs(head[0] - tail[0]) < 1.5 * COLUMN and abs(head[1] - tail[1]) < 1.5 * ROW
    return 0 if neighbours else 0.16


def _label_place(ends: Ends, tail: Point, head: Point, bend: float) -> tuple[Point, str]:
    """A label's position and vertical alignment: at an arrow's loose end, or else above its middle."""
    source, target = ends
    if source is None:
        return tail, "bottom"
    if target is None:
        return head, "top"
    across = head[0] - tail[0]
    down = head[1] - tail[1]
    x = tail[0] + across / 2 + bend * down / 2
    y = tail[1] + down / 2 - bend * across / 2 + 0.04
    return (x, y), "bottom"


def _draw_arrows(axes: Axes, links: Sequence[Link], places: Sequence[Point], boxes: Sequence[Patch | None]) -> None:
    """Draw the links, with one arrow for all that have the same ends."""
    grouped: dict[Ends, list[Link]] = collections.defaultdict(list)
    for link in links:
        grouped[link[1:3]].append(link)
    for ends, group in grouped.items():
        source, target = ends
        tail, head = _tail_and_head(ends, places)
        bend = _bend(tail, head, comes_back=None not in ends and (target, source) in grouped)
        shade = COLOURS[1] if any(infection for *_, infection in group) else "0.3"
        arrow = FancyArrowPatch(
            tail,
            head,
            connectionstyle=f"arc3,rad={bend}",
            patchA=None if source is None else boxes[source],
            patchB=None if target is None else boxes[target],
            arrowstyle="-|>",
            mutation_scale=11,
            color=shade,
            lw=1,
            zorder=4,
        )
        axes.add_patch(arrow)
        spot, side = _label_place(ends, tail, head, bend)
        words = escape_math("\n".join(name for name, *_ in group))
        backing = {"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.85}
        axes.text(*spot, words, ha="center", va=side, size=7, color=shade, zorder=5, bbox=backing)


def flow_diagram(compartments: Sequence[str], infected: Sequence[str], links: Sequence[Link]) -> Figure:
    """Draw compartments as boxes and flows as arrows. A link's ends index `compartments`, or are None for outside."""
    places = _places(len(compartments), links)
    right = max(x for x, _ in places)
    bottom = min(y for _, y in places)
    figure = NotebookFigure(figsize=(right + 2.2, 2 - bottom))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.1, right + 1.1), ylim=(bottom - 1, 1))
    axes.axis("off")
    boxes = [_draw_box(axes, place, name, name in infected) for name, place in zip(compartments, places, strict=True)]
    _draw_arrows(axes, links, places, boxes)
    return figure
