"""report.html: the verdict, a table of the targets, how the model was made, and the plots, in one file."""

import html
import math
import re
from collections.abc import Sequence
from pathlib import Path
from string import Template

from hpccg.coarsen.figures import figures_html
from hpccg.coarsen.verdict import Outcome
from hpccg.coarsen.words import conclusion, explanations, sentence, with_error
from hpccg.model.plots import Figure
from hpccg.targets.finding import Curve, Finding
from hpccg.version import __version__

HEADINGS = ("target", "compared at", "fine system", "model", "difference", "at most", "tolerance", "verdict")
MOST_DETAILS = 12  # rows of single numbers under one target


def _text(words: str) -> str:
    """Escaped, with what stands in backticks as code."""
    return re.sub("`([^`]*)`", r"<code>\1</code>", html.escape(words))


def _values(curve: Curve, k: int) -> list[str]:
    coarse = (
        with_error(curve.coarse[k], curve.coarse_error[k], curve.unit) if curve.coarse and curve.coarse_error else ""
    )
    return [with_error(curve.fine[k], curve.fine_error[k], curve.unit), coarse]


def _number(value: float | None) -> str:
    return f"{value:.2g}" if value is not None and math.isfinite(value) else "unknown"


def _row(style: str, title: str, cells: Sequence[str]) -> str:
    return (
        f'<tr class="{style}"><th>{_text(title)}</th>' + "".join(f"<td>{_text(cell)}</td>" for cell in cells) + "</tr>"
    )


def _target_rows(finding: Finding, is_run: bool) -> list[str]:
    cells = ["" if finding.where() == finding.title else finding.where(), "", ""]
    if finding.curves:
        cells[1:] = _values(finding.curves[finding.worst[0]], finding.worst[1])
    if finding.error is None:
        cells += ["", ""]
    else:
        cells += [f"{finding.error:.3f} ± {_number(finding.noise)}", _number(finding.bound)]
    verdict, style = (finding.verdict, finding.verdict) if is_run else ("unchecked", "aside")
    if is_run and not finding.fitted:
        verdict, style = f"{verdict}; not fitted, so not counted", "aside"
    rows = [_row(style, sentence(finding.title), [*cells, f"{finding.tolerance:g}", verdict])]
    others = [curve for k, curve in enumerate(finding.curves) if not curve.x and k != finding.worst[0]]
    return rows + [
        _row("detail", "", [curve.label, *_values(curve, 0), "", "", "", ""]) for curve in others[:MOST_DETAILS]
    ]


def _targets_table(outcome: Outcome, is_named: bool) -> str:
    head = "<tr>" + "".join(f"<th>{heading}</th>" for heading in HEADINGS) + "</tr>"
    rows = [row for each in outcome.findings.values() for row in _target_rows(each, bool(outcome.trial))]
    role = "which the fit never saw" if outcome.state.is_predicted else "which was fitted"
    title = f"<h2>State {_text(outcome.state.name)}, {role}: {outcome.verdict}</h2>\n" if is_named else ""
    return title + '<div class="wide"><table class="targets">\n' + "\n".join([head, *rows]) + "\n</table></div>"


def _boxes(style: str, texts: Sequence[str]) -> str:
    return "\n".join(f'<p class="box {style}">{_text(text)}</p>' for text in texts)


def page(
    outcomes: Sequence[Outcome],
    speed_up: float | None,
    warnings: list[str],
    rows: dict[str, str],
    figures: list[Figure],
) -> str:
    return Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        fine_run=_boxes("missed", [sentence(each) for outcome in outcomes for each in outcome.steadiness.warnings]),
        verdict=_text(conclusion(outcomes, speed_up)),
        targets="\n".join(_targets_table(outcome, len(outcomes) > 1) for outcome in outcomes),
        advice="\n".join(_boxes(finding.verdict, [text]) for finding, text in explanations(outcomes)),
        warnings=_boxes("undecided", [f"Warning: {each}" for each in warnings]),
        rows="\n".join(f"<tr><th>{_text(name)}</th><td>{_text(text)}</td></tr>" for name, text in rows.items()),
        figures=figures_html(figures),
        version=__version__,
    )
