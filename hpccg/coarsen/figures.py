"""Draw the figures of a report, as HTML with the images inside."""

import base64
import html
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.coarsen.words import sentence
from hpccg.model.plots import Figure, Graph, Line, Panel

FINE, COARSE, GUIDE = "#1b6ca8", "#d1495b", "#8d8d8d"
STYLES: dict[str, dict[str, Any]] = {
    "fine": {"color": FINE},
    "model": {"color": COARSE, "linestyle": "--"},
    "guide": {"color": GUIDE, "linestyle": ":"},
    "points": {"color": FINE, "linestyle": "", "marker": "."},
    "series": {},
}
PANEL_INCHES = 3.7, 3.3
FEW_POINTS = 16  # up to which a line has markers
MOST_LABELS, LAYOUT_ROUNDS, LEFT_OUT = 60, 200, "#d9d9d9"


def _literal(text: str) -> str:
    """Matplotlib takes what lies between dollar signs for a formula."""
    return text.replace("$", r"\$")


def _draw_line(axes: Any, line: Line) -> None:
    x, y = np.asarray(line.x, float), np.asarray(line.y, float)
    markers = {"marker": "."} if len(x) <= FEW_POINTS and line.style != "guide" else {}
    (drawn,) = axes.plot(x, y, label=_literal(line.label), **(markers | STYLES[line.style]))
    if line.error is None:
        return
    band = 2 * np.asarray(line.error, float)
    if line.style == "points":
        axes.errorbar(x, y, band, fmt="none", color=drawn.get_color(), linewidth=0.7)
    else:
        axes.fill_between(x, y - band, y + band, color=drawn.get_color(), alpha=0.2, linewidth=0)


def _places(graph: Graph) -> NDArray:
    """Points in the plane whose distances are close to those along the edges.

    Classical scaling, and then stress majorisation: Gansner, Koren and North, Graph Drawing 2004, p. 239.
    """
    from scipy.sparse import csgraph

    count = len(graph.nodes)
    joined = np.zeros((count, count))
    for one, other in graph.edges or zip(range(count - 1), range(1, count), strict=True):
        joined[one, other] = 1.0
    apart = csgraph.shortest_path(joined, directed=False)
    apart[np.isinf(apart)] = apart[np.isfinite(apart)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-0.5 * centring @ apart**2 @ centring)
    places = 0.3 * np.column_stack([np.cos(np.arange(count)), np.sin(2.4 * np.arange(count))])  # parts symmetric nodes
    places[:, 0] += vectors[:, -1] * np.sqrt(abs(values[-1]))
    weights = np.divide(1.0, apart**2, out=np.zeros_like(apart), where=apart > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(LAYOUT_ROUNDS):
        pulls = weights * apart / np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9)
        places = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ places
    return places


def _draw_graph(axes: Any, graph: Graph) -> None:
    """An edge within a group has the group's colour. A node of several groups has a ring for each."""
    places, is_small = _places(graph), len(graph.nodes) <= MOST_LABELS
    colours = [f"C{graph.all_kinds.index(kind) % 10}" for kind in graph.kinds]
    width = float(np.clip(130 / (np.ptp(places, axis=0).max() + 1), 3, 24))  # of a node, in points
    for one, other in graph.edges:
        common = [group for group in graph.nodes[one].groups if group in graph.nodes[other].groups]
        style = {"color": colours[common[0]], "linewidth": width / 3} if common else STYLES["guide"]
        axes.plot(*places[[one, other]].T, zorder=1, **style)
    for node, place in zip(graph.nodes, places, strict=True):
        for k, colour in enumerate([colours[group] for group in node.groups] or [LEFT_OUT]):
            axes.plot(*place, "o", color=colour, markersize=width * 0.7**k, markeredgecolor="white", zorder=2)
        if is_small and width > 10:
            axes.text(*place, _literal(node.label), fontsize=0.4 * width, ha="center", va="center", zorder=3)
    legend = dict(zip(graph.kinds, colours, strict=True))
    if not all(node.groups for node in graph.nodes):
        legend["left out"] = LEFT_OUT
    for kind, colour in legend.items():
        axes.plot([], [], "o", color=colour, label=_literal(kind))
    axes.legend(frameon=False, fontsize="small", ncol=4, loc="upper center", bbox_to_anchor=(0.5, 0.0))
    axes.margins(0.12)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _draw_panel(axes: Any, panel: Panel) -> None:
    if panel.graph:
        _draw_graph(axes, panel.graph)
        return
    for line in panel.lines:
        _draw_line(axes, line)
    axes.set(xlabel=_literal(panel.x_label), ylabel=_literal(panel.y_label), xscale=panel.x_scale, yscale=panel.y_scale)
    if panel.x_range:
        axes.set_xlim(*panel.x_range)
    if panel.y_range:
        axes.set_ylim(*panel.y_range)
    if panel.x_names:
        axes.set_xticks(range(len(panel.x_names)), list(map(_literal, panel.x_names)))
    if axes.get_ylim()[0] < 0 < axes.get_ylim()[1]:
        axes.axhline(0.0, color="black", linewidth=0.5)
    if any(line.label and not line.label.startswith("_") for line in panel.lines):
        axes.legend(frameon=False, fontsize="small")
    axes.spines[["top", "right"]].set_visible(False)


def _image(title: str, panels: list[Panel]) -> str:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(PANEL_INCHES[0] * len(panels), PANEL_INCHES[1]), dpi=100, layout="constrained")
    for axes, panel in zip(canvas.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        _draw_panel(axes, panel)
    image = io.BytesIO()
    canvas.savefig(image, format="png", metadata={"Software": None})
    title, shows = html.escape(sentence(title)), html.escape(", ".join(panel.y_label for panel in panels))
    data = base64.b64encode(image.getvalue()).decode()
    return f'<figure><h2>{title}</h2>\n<img alt="{title}: {shows}" src="data:image/png;base64,{data}"></figure>'


def figures_html(figures: Sequence[Figure]) -> str:
    """Figures with the same title share a row, so that a distribution stands beside its potential."""
    rows: dict[str, list[Panel]] = {}
    for figure in figures:
        rows.setdefault(figure.title, []).extend(figure.panels)
    return "\n".join(_image(title, panels) for title, panels in rows.items() if panels)
