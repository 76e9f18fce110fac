"""report.json, and report.html with its plots inside."""

import base64
import html
import io
import json
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from hpccg.fit.model import Model
from hpccg.forces.table import Table
from hpccg.io.facts import plain_without_nan
from hpccg.io.files import write_text
from hpccg.system.units import Units, units_named
from hpccg.version import __version__

FORMAT_VERSION = 1
FINE, COARSE, WALL = "#1b6ca8", "#d1495b", "#8d8d8d"


def write_report(folder: Path, model: Model, summary: dict[str, Any]) -> dict[str, Any]:
    """Write both files, and return what the JSON holds."""
    trusted = {
        "pairs": {"-".join(name): model.trusted[name] for name in model.pairs},
        "bonds": {name: model.trusted[name] for name in model.bonds},
    }
    report = plain_without_nan(
        {"format_version": FORMAT_VERSION, "version": __version__, **summary, "trusted": trusted}
    )
    write_text(folder / "report.json", json.dumps(report, indent=1) + "\n")
    write_text(folder / "report.html", _page(model, report))
    return report


def verdict(report: dict[str, Any]) -> str:
    if report["rdf_error"] is None:
        return "The model was not run, so it is unchecked."
    at, length = report["rdf_error_at"], units_named(report["units"]).length
    noise = f" The statistical error there is {at['noise']:.2g}." if at["noise"] else ""
    return (
        f"The RDFs of the model and the fine system differ by at most {report['rdf_error']:.3f}, "
        f"for the pair {at['pair']} at r = {at['r']:.3g} {length}.{noise}"
    )


def _page(model: Model, report: dict[str, Any]) -> str:
    units, fit, check = units_named(report["units"]), report["fit"], report["check"]
    measured = report["site_temperature"]
    rows = {
        "System": f"{report['particles']} particles, mapped to {report['sites']} sites",
        "Temperature": f"{report['temperature']:g}"
        + (f" (the sites' velocities gave {measured:.4g})" if measured else ""),
        "Samples": f"{report['frames']} frames" + (f", {report['every']} steps apart" if report["every"] > 1 else ""),
        "Forces": f"force matching on B-splines of degree {fit['degree']}, "
        f"with knots {fit['spacing']:g} {units.length} apart, to {fit['cutoff']:g} {units.length}",
        "Squared force explained": f"{fit['explained']:.1%}. The rest is noise "
        "from the coordinates that were removed, or forces that pairs cannot hold.",
        "Dynamics": "not fitted: the model gives structure, and its time scale is not the fine system's",
        "Run of the model": f"{check['steps']} steps of {check['dt']:g} {units.time}, with a Langevin thermostat"
        if check["steps"]
        else "skipped",
    }
    figures = [
        _figure(
            f"Pair {'-'.join(name)}", table, model.trusted[name], report["rdf"].get("-".join(name)), "RDF, g(r)", units
        )
        for name, table in model.pairs.items()
    ]
    figures += [
        _figure(f"Bond {name}", table, model.trusted[name], report["bond_lengths"][name], "probability density", units)
        for name, table in model.bonds.items()
    ]
    return Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        verdict=html.escape(verdict(report)),
        version=__version__,
        figures="\n".join(figures),
        warnings="\n".join(f'<p class="warning">Warning: {html.escape(warning)}</p>' for warning in report["warnings"]),
        rows="\n".join(f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in rows.items()),
    )


def _figure(
    title: str, table: Table, trusted: tuple[float, float], curves: dict[str, Any] | None, quantity: str, units: Units
) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.3), dpi=100, layout="constrained")
    force, energy, structure = figure.subplots(1, 3)
    _plot_fit(force, table.r, table.force, trusted, f"fitted force ({units.energy}/{units.length})")
    _plot_fit(energy, table.r, table.energy, trusted, f"potential ({units.energy})")
    force.legend(frameon=False)
    for name, label, colour, line in (("fine", "fine system", FINE, "-"), ("coarse", "model", COARSE, "--")):
        if curves and name in curves:
            values, errors = np.array(curves[name], float), np.array(curves[f"{name}_error"], float)
            structure.plot(curves["r"], values, line, color=colour, label=label)
            structure.fill_between(
                curves["r"], values - 2 * errors, values + 2 * errors, color=colour, alpha=0.2, linewidth=0
            )
            structure.legend(frameon=False)
    structure.set_ylabel(quantity)
    for axes in (force, energy, structure):
        axes.set_xlabel(f"r ({units.length})")
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    title, data = html.escape(title), base64.b64encode(image.getvalue()).decode()
    return f'<h2>{title}</h2>\n<img alt="{title}: force, potential and {quantity}" src="data:image/png;base64,{data}">'


def _plot_fit(axes: Any, r: Any, values: Any, trusted: tuple[float, float], label: str) -> None:
    inside = (r >= trusted[0]) & (r <= trusted[1])
    axes.axhline(0.0, color="black", linewidth=0.5)
    axes.plot(r, values, ":", color=WALL, label="extrapolated")
    axes.plot(r[inside], values[inside], color=FINE, label="fitted")
    axes.set_ylabel(label)
    if inside.sum() > 1 and np.ptp(values[inside]) > 0:
        low, high = np.percentile(values[inside], [0, 95])  # the steep core would flatten all the rest
        span, margin = (high - low) or np.ptp(values[inside]), 0.15 * (trusted[1] - trusted[0])
        axes.set_ylim(low - 0.1 * span, high + 0.5 * span)
        axes.set_xlim(max(trusted[0] - margin, 0.0), min(trusted[1] + margin, r[-1]))
