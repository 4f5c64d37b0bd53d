"""Draws a model's flows as SVG: compartments in columns, arrows routed between them."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise

from markupsafe import Markup

from kermack.model.model import Model

MOST_BOXES = 60
_BOX_HEIGHT, _ROW, _MARGIN, _LETTER = 38, 74, 12, 6.8
_FLOW_STYLE = 'font-size="12" fill="#33404d" stroke="#fff" stroke-width="5" paint-order="stroke"'

Link = tuple[str, str]


def flow_diagram(model: Model) -> Markup | None:
    """The flows as an SVG diagram; None for a model too large to draw legibly."""
    if len(model.compartments) > MOST_BOXES:
        return None
    names: dict[Link, list[str]] = defaultdict(list)
    for key, flow in model.flows.items():
        # A flow between groups of one compartment, such as ageing, is only in the table.
        if flow.source == flow.target:
            continue
        # Each way in or out of the model gets a point of its own to start or end at.
        names[flow.source or f"from {key}", flow.target or f"to {key}"].append(key)
    if not names:
        return None
    nodes = list(dict.fromkeys([*model.compartments, *(end for link in names for end in link)]))
    columns = _columns(nodes, list(names))
    routes = {link: _route(link, columns) for link in names}
    grid = _rows(nodes, columns, list(routes.values()))

    box = max(46, 18 + 10 * max(map(len, model.compartments)))
    gap = max(70, 34 + _LETTER * max(len(", ".join(keys)) for keys in names.values()))
    tallest = max(map(len, grid))
    at = {
        node: (_MARGIN + x * (box + gap), (y + 0.5 + (tallest - len(column)) / 2) * _ROW)
        for x, column in enumerate(grid)
        for y, node in enumerate(column)
    }
    arrows, labels = [], []
    for link, route in routes.items():
        backward = columns[link[0]] > columns[link[1]]
        # Two arrows between the same pair of neighbours run side by side.
        shift = (9 if backward else -9) * (link[::-1] in routes)
        corners = []
        for node in route:
            x, y = at[node]
            corners += [(x, y + shift), (x + box, y + shift)]
        corners = corners[1:-1]
        arrows.append(_arrow(corners[::-1] if backward else corners))
        (x0, y0), (x1, y1) = corners[1:3] if len(route) > 2 else corners
        y = (y0 + y1) / 2 + (15 if shift > 0 else -7 if y0 == y1 else 4)
        labels.append(_text((x0 + x1) / 2, y, ", ".join(names[link]), _FLOW_STYLE))
    boxes = [_box(*at[key], box, key) for key in model.compartments]
    width, height = round(2 * _MARGIN + len(grid) * (box + gap) - gap), tallest * _ROW
    return Markup(
        '<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="Flows between compartments"'
        ' font-family="Helvetica, Arial, sans-serif"'
        ' width="{0}" height="{1}" viewBox="0 0 {0} {1}">'
        '<defs><marker id="head" viewBox="0 0 10 10" refX="10" refY="5" markerWidth="6"'
        ' markerHeight="6" orient="auto"><path d="M0 0L10 5L0 10z" fill="#566573"/></marker></defs>'
        "{2}</svg>"
    ).format(width, height, Markup("").join([*arrows, *boxes, *labels]))


def _columns(nodes: list[str], links: list[Link]) -> dict[str, int]:
    """Each node's column: its longest chain of inflows, without links that close a loop."""
    forward: list[Link] = []
    finished: list[str] = []

    def visit(node: str, trail: tuple[str, ...]) -> None:
        for source, target in links:
            if source == node and target not in trail:
                forward.append((source, target))
                if target not in finished:
                    visit(target, (*trail, target))
        finished.append(node)

    for node in nodes:
        if node not in finished:
            visit(node, (node,))
    columns: dict[str, int] = {}
    for node in reversed(finished):
        columns[node] = max((columns[a] + 1 for a, b in forward if b == node), default=0)
    for node in nodes:
        onward = [columns[b] for a, b in forward if a == node]
        if onward and not any(b == node for _, b in forward):
            columns[node] = min(onward) - 1
    return columns


def _route(link: Link, columns: dict[str, int]) -> list[Hashable]:
    """A link from left to right, with a waypoint that keeps a row free in each column between."""
    left, right = sorted(link, key=lambda node: columns[node])
    return [left, *((link, x) for x in range(columns[left] + 1, columns[right])), right]


def _rows(
    nodes: list[str], columns: dict[str, int], routes: list[list[Hashable]]
) -> list[list[Hashable]]:
    """Orders each column by the mean row of its neighbours, which removes most crossings."""
    grid: list[list[Hashable]] = [[] for _ in range(max(columns.values()) + 1)]
    for node in nodes:
        grid[columns[node]].append(node)
    neighbours: dict[Hashable, list[Hashable]] = defaultdict(list)
    for route in routes:
        for waypoint in route[1:-1]:
            grid[waypoint[1]].append(waypoint)  # type: ignore[index]
        for a, b in pairwise(route):
            neighbours[a].append(b)
            neighbours[b].append(a)
    for sweep in (grid, grid[::-1], grid, grid[::-1], grid):
        for settled, column in pairwise(sweep):
            rows = {
                node: [settled.index(other) for other in neighbours[node] if other in settled]
                or [y]
                for y, node in enumerate(column)
            }
            column.sort(key=lambda node: sum(rows[node]) / len(rows[node]))
    return grid


def _arrow(corners: list[tuple[float, float]]) -> Markup:
    path = "M{:.0f} {:.0f}".format(*corners[0])
    for (x0, y0), (x1, y1) in pairwise(corners):
        middle = (x0 + x1) / 2
        path += f"C{middle:.0f} {y0:.0f} {middle:.0f} {y1:.0f} {x1:.0f} {y1:.0f}"
    style = 'fill="none" stroke="#566573" stroke-width="1.5" marker-end="url(#head)"'
    return Markup(f'<path d="{path}" {style}/>')


def _box(x: float, y: float, width: int, text: str) -> Markup:
    frame = Markup(
        f'<rect x="{x:.0f}" y="{y - _BOX_HEIGHT / 2:.0f}" width="{width}" height="{_BOX_HEIGHT}"'
        ' rx="6" fill="#f0f5fb" stroke="#1f5fa8" stroke-width="1.5"/>'
    )
    style = 'font-size="15" font-weight="bold" fill="#16222e"'
    return frame + _text(x + width / 2, y + 5, text, style)


def _text(x: float, y: float, text: str, style: str) -> Markup:
    template = Markup(f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="middle" {style}>{{}}</text>')
    return template.format(text)
