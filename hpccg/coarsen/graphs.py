"""Draw a graph, such as a molecule's, with its nodes coloured by group."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.model.plots import Graph

MOST_LABELS = 60
LAYOUT_ROUNDS = 200
GREY = 7  # its place among the ten usual colours
LEFT_OUT = "#d9d9d9"
CUT_EDGE: dict[str, Any] = {"color": "#8d8d8d", "linewidth": 0.8}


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


def _colour(index: int) -> str:
    """Nine dark colours and then their light twins, without the greys, which are for what is left out."""
    from matplotlib import colormaps, colors

    hues = [hue for hue in range(10) if hue != GREY]
    is_light, place = divmod(index % (2 * len(hues)), len(hues))
    return colors.to_hex(colormaps["tab20"](2 * hues[place] + is_light))


def draw_graph(axes: Any, graph: Graph, literal: Callable[[str], str]) -> None:
    """An edge within a group has the group's colour. A node of several groups has a ring for each.

    `literal` keeps a label from being read as a formula.
    """
    places, is_small = _places(graph), len(graph.nodes) <= MOST_LABELS
    colours = [_colour(graph.all_kinds.index(kind)) for kind in graph.kinds]
    width = float(np.clip(130 / (np.ptp(places, axis=0).max() + 1), 3, 24))  # of a node, in points
    for one, other in graph.edges:
        common = [group for group in graph.nodes[one].groups if group in graph.nodes[other].groups]
        style = {"color": colours[common[0]], "linewidth": width / 3} if common else CUT_EDGE
        axes.plot(*places[[one, other]].T, zorder=1, **style)
    for node, place in zip(graph.nodes, places, strict=True):
        for k, colour in enumerate([colours[group] for group in node.groups] or [LEFT_OUT]):
            axes.plot(*place, "o", color=colour, markersize=width * 0.7**k, markeredgecolor="white", zorder=2)
        if is_small and width > 10:
            axes.text(*place, literal(node.label), fontsize=0.4 * width, ha="center", va="center", zorder=3)
    legend = dict(zip(graph.kinds, colours, strict=True))
    if not all(node.groups for node in graph.nodes):
        legend["left out"] = LEFT_OUT
    for kind, colour in legend.items():
        axes.plot([], [], "o", color=colour, label=literal(kind))
    axes.legend(frameon=False, fontsize="small", ncol=4, loc="upper center", bbox_to_anchor=(0.5, 0.0))
    axes.margins(0.12)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
