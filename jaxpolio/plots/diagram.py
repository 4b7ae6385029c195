"""A model's flow diagram."""

import collections
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from jaxpolio.plots.style import COLOURS, NotebookFigure, text

Link = tuple[str, int | None, int | None, bool]  # a name, its ends, and whether it is an infection
COLUMN, ROW, WIDEST = 1.9, 1.55, 7  # inches, inches and columns


def _places(count: int, links: Sequence[Link]) -> list[tuple[float, float]]:
    """Each compartment goes to the right of an earlier one that feeds it, in the first row that has room."""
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


def flow_diagram(compartments: Sequence[str], infected: Sequence[str], links: Sequence[Link]) -> Figure:
    places = _places(len(compartments), links)
    right, bottom = max(x for x, _ in places), min(y for _, y in places)
    figure = NotebookFigure(figsize=(right + 2.2, 2 - bottom))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.1, right + 1.1), ylim=(bottom - 1, 1))
    axes.axis("off")
    boxes = []
    for name, (x, y) in zip(compartments, places, strict=True):
        frame = {"boxstyle": "round,pad=0.5", "fc": "#FBE3D3" if name in infected else "#DCECF7", "ec": "0.35"}
        size = 12 if len(name) < 4 else 8.5
        boxes.append(axes.text(x, y, text(name), ha="center", va="center", size=size, bbox=frame).get_bbox_patch())
    grouped: dict[Any, list[Link]] = collections.defaultdict(list)
    for link in links:
        grouped[link[1:3]].append(link)
    for (source, target), group in grouped.items():
        near = places[target if source is None else source]
        start = (near[0] - 0.25, near[1] + 0.6) if source is None else near
        end = (near[0] + 0.25, near[1] - 0.55) if target is None else places[target]
        across, down = end[0] - start[0], end[1] - start[1]
        # An arrow bends round the boxes between its ends, and round an arrow that comes back.
        straight = abs(across) < 1.5 * COLUMN and abs(down) < 1.5 * ROW
        bend = 0.18 if (target, source) in grouped and None not in (source, target) else 0 if straight else 0.16
        shade = COLOURS[1] if any(link[3] for link in group) else "0.3"
        ends: dict[str, Any] = {
            key: boxes[index] for key, index in (("patchA", source), ("patchB", target)) if index is not None
        }
        style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 11, "color": shade, "lw": 1, "zorder": 4}
        axes.add_patch(FancyArrowPatch(start, end, connectionstyle=f"arc3,rad={bend}", **style, **ends))
        spot, side = (start[0] + across / 2 + bend * down / 2, start[1] + down / 2 - bend * across / 2 + 0.04), "bottom"
        if source is None or target is None:
            spot, side = (start, "bottom") if source is None else (end, "top")
        words = text("\n".join(link[0] for link in group))
        backing = {"fc": "white", "ec": "none", "pad": 0.5, "alpha": 0.85}
        axes.text(*spot, words, ha="center", va=side, size=7, color=shade, zorder=5, bbox=backing)
    return figure
