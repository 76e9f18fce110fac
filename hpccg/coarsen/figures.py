"""Draw the figures of a report, as HTML with the images inside."""

import base64
import html
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.coarsen.graphs import draw_graph
from hpccg.coarsen.words import sentence
from hpccg.model.plots import Figure, Line, Panel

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


def _draw_panel(axes: Any, panel: Panel) -> None:
    if panel.graph:
        draw_graph(axes, panel.graph, _literal)
        axes.set_title(_literal(panel.y_label), fontsize="medium")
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


def _png(panels: list[Panel]) -> bytes:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(PANEL_INCHES[0] * len(panels), PANEL_INCHES[1]), dpi=100, layout="constrained")
    for axes, panel in zip(canvas.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        _draw_panel(axes, panel)
    image = io.BytesIO()
    canvas.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def _image(title: str, panels: list[Panel]) -> str:
    title, shows = html.escape(sentence(title)), html.escape(", ".join(panel.y_label for panel in panels))
    data = base64.b64encode(_png(panels)).decode()
    return f'<figure><h2>{title}</h2>\n<img alt="{title}: {shows}" src="data:image/png;base64,{data}"></figure>'


def figures_html(figures: Sequence[Figure]) -> str:
    """Figures with the same title share a row, so that a distribution stands beside its potential."""
    rows: dict[str, list[Panel]] = {}
    for figure in figures:
        rows.setdefault(figure.title, []).extend(figure.panels)
    return "\n".join(_image(title, panels) for title, panels in rows.items() if panels)
