"""What a term, a fitter or a target wants drawn. These are plain data, which the report turns into pictures."""

from dataclasses import dataclass, field
from typing import Literal

from numpy.typing import ArrayLike

Style = Literal["fine", "model", "guide", "points", "series"]


@dataclass
class Line:
    """The `style` says what it stands for: a "guide" is faint, and each of a "series" gets a colour of its own."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    error: ArrayLike | None = None  # the standard error of y
    style: Style = "fine"


@dataclass
class Node:
    """`groups` are the indices of the groups that it is in."""

    label: str
    groups: list[int] = field(default_factory=list)


@dataclass
class Graph:
    """Nodes that are joined by edges and sorted into groups. `kinds` names the kind of each group.

    Groups of one kind get one colour, which goes by the kind's place in `all_kinds`.
    """

    nodes: list[Node]
    edges: list[tuple[int, int]]
    kinds: list[str]
    all_kinds: list[str]


@dataclass
class Panel:
    x_label: str
    y_label: str
    lines: list[Line]
    x_scale: Literal["linear", "log"] = "linear"
    y_scale: Literal["linear", "log"] = "linear"
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    x_names: list[str] = field(default_factory=list)  # in place of the numbers 0, 1, 2, ...
    graph: Graph | None = None  # in place of the lines and the axes, with `y_label` as its title


@dataclass
class Figure:
    """A row of panels. The report joins the figures that have the same title."""

    title: str
    panels: list[Panel]
