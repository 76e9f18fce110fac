"""report.json, and report.html with its plots inside."""

import html
import json
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from hpccg.coarsen.figures import convergence_figure, force_figure, friction_figure, memory_figure, motion_figure
from hpccg.fit.model import Model
from hpccg.io.facts import plain_without_nan
from hpccg.io.files import write_text
from hpccg.system.units import Units, units_named
from hpccg.version import __version__

FORMAT_VERSION = 1
TITLES = {"rdf": "RDF", "pressure": "pressure", "vacf": "VACF", "diffusion": "diffusion", "viscosity": "viscosity"}
SETTINGS = {
    "cutoff": "cutoff",
    "spacing": "spline spacing",
    "every": "steps between frames",
    "dt": "coarse time step",
    "velocity_interval": "time between velocities",
    "kernel_length": "kernel length",
    "fine_dt": "fine time step",
    "fine_steps": "fine steps",
}
KINDS = {
    "gle": "a memory kernel (GLE) for each type",
    "langevin": "a plain friction (Langevin) for each type",
    "dpd": "radial and transverse friction between pairs (DPD)",
    "non-markovian-dpd": "radial and transverse friction with memory between pairs (non-Markovian DPD)",
}


def write_report(folder: Path, model: Model, summary: dict[str, Any]) -> dict[str, Any]:
    """Write both files, and return what the JSON holds."""
    trusted = {"pairs": {"-".join(name): table.trusted for name, table in model.pairs.items()}}
    trusted |= {
        family: {name: table.trusted for name, table in tables.items()} for family, tables in model.terms.items()
    }
    three_body = {
        name: entry | {"strength_error": model.three_body_errors[name]} for name, entry in model.three_body.items()
    }
    summary = summary | {
        "three_body": three_body,
        "local_density": model.local_density and model.local_density.settings(),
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
    missed = [TITLES[name] for name, target in report["targets"].items() if not target["met"]]
    outcome = f"The model misses its target for: {', '.join(missed)}." if missed else "The model meets every target."
    diffusion = f" The diffusion coefficient is {_beside(report['diffusion'])}." if "diffusion" in report else ""
    noise = f" The statistical error there is {at['noise']:.2g}." if at["noise"] else ""
    speed = f" It runs {report['speed_up']:.3g} times as fast as the fine system." if report["speed_up"] else ""
    return (
        f"{outcome} The RDFs of the model and the fine system differ by at most {report['rdf_error']:.3f}, "
        f"for the pair {at['pair']} at r = {at['r']:.3g} {length}.{noise}{diffusion}{speed}"
    )


def _shown(found: dict[str, Any], label: str) -> str:
    if found.get(label) is None:
        return ""
    return f"{found[label]:.4g}" + (f" ± {found[f'{label}_error']:.2g}" if found[f"{label}_error"] else "")


def _peak(curve: dict[str, Any], pick: Any, coarse_at: Any = lambda k: k) -> dict[str, Any]:
    """Both runs' values where the fine curve has its `pick`."""
    k = curve["fine"].index(pick(curve["fine"]))
    places = {"fine": k, "coarse": coarse_at(k)}
    return {
        key: curve[key][at] for label, at in places.items() if curve.get(label) for key in (label, f"{label}_error")
    }


def _verdict_rows(report: dict[str, Any], units: Units) -> str:
    rows: list[tuple[str, dict[str, Any], str]] = [("pressure", report["pressure"], "atm" * (units.name == "real"))]
    if report["rdf_error_at"]:
        rows.insert(0, ("rdf", _peak(report["rdf"][report["rdf_error_at"]["pair"]], max), "at its peak"))
    if types := report["dynamics"].get("types"):
        vacf = next(iter(types.values()))["vacf"]
        times = np.array(vacf["coarse_time"] or [0.0])
        rows += [
            ("vacf", _peak(vacf, min, lambda k: np.abs(times - vacf["time"][k]).argmin()), "at its lowest"),
            ("diffusion", report["diffusion"], f"{units.length}²/{units.time}"),
            ("viscosity", report["viscosity"], f"{units.energy} {units.time}/{units.length}³"),
        ]
    lines = []
    for name, found, unit in rows:
        cells, style = [_shown(found, "fine"), _shown(found, "coarse"), "", "", "not fitted"], ""
        if target := report["targets"].get(name):
            error, noise, tolerance = (
                None if target[key] is None else format(target[key], ".3f" if name == "rdf" else ".1%")
                for key in ("error", "noise", "tolerance")
            )
            is_noise = target["error"] < 2 * (target["noise"] or 0)
            style = "met" if target["met"] else "missed"
            cells[2:] = (
                f"{error}" + f" ± {noise}" * bool(noise),
                f"{tolerance}",
                style + ", within the noise" * (is_noise and not target["met"]),
            )
        elif name == "pressure" and (report["refinement"] or report["fit"]).get("pressure") is not None:
            cells[4] = "fitted"
        title = TITLES[name][0].upper() + TITLES[name][1:] + f" ({unit})" * bool(unit)
        lines.append(f'<tr class="{style}"><th>{title}</th>' + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    return "\n".join(lines)


def _choice_rows(report: dict[str, Any]) -> dict[str, str]:
    rows = {"Settings": ", ".join(f"{SETTINGS[name]} {value:g}" for name, value in report["settings"].items())}
    if share := report["check"]["held_out"]:
        rows["Judged by"] = f"the last {share:.0%} of the fine run, which no fit has seen"
    if refinement := report["refinement"]:
        count = len(refinement["iterations"])
        rows["Refinement"] = f"{count} iteration{'s' * (count != 1)} of Boltzmann inversion, from those forces"
    for each in report["candidates"]:
        outcome = "kept" if each["method"] == report["dynamics"]["method"] else "not kept"
        rows[f"Candidate {each['method']}"] = (
            f"{outcome}. Beside the fitted stretch, its diffusion is {each['diffusion_ratio']:.3f} times the fine one, "
            f"and its VACF differs by {each['vacf_error']:.1%}."
        )
    return rows


def _beside(found: dict[str, Any], unit: str = "") -> str:
    parts = [
        f"{_shown(found, label)} in the {name}"
        for label, name in (("fine", "fine system"), ("coarse", "model"))
        if found[label] is not None
    ]
    return (" and ".join(parts) + f" ({unit})" * bool(unit)) if parts else "not measured"


def _dynamics_rows(report: dict[str, Any], units: Units) -> dict[str, str]:
    dynamics = report["dynamics"]
    if dynamics["method"] == "none":
        return {"Dynamics": "not fitted: the model gives structure, and its time scale is not the fine system's"}
    rounds = f"refined in {dynamics['rounds']} runs of the model" if dynamics["rounds"] else "as measured"
    rows = {"Dynamics": f"{KINDS[dynamics['method']]}, {rounds}"}
    if "plateau" in dynamics:
        rows["Plateau of the friction"] = "from {:.3g} to {:.3g} ".format(*dynamics["plateau"]) + units.time
    for name, found in dynamics["types"].items() if len(dynamics["types"]) > 1 else ():
        rows[f"Diffusion of {name}"] = _beside(found["diffusion"], f"{units.length}²/{units.time}")
    return rows


def _force_rows(fit: dict[str, Any], units: Units) -> dict[str, str]:
    grid = f"{fit['spacing']:g} {units.length} apart, to {fit['cutoff']:g} {units.length}"
    if fit["method"] == "ibi":
        ended = "reached" if fit["converged"] else "did not reach"
        iterations = f"{len(fit['iterations'])}, which {ended} the tolerance {fit['tolerance']:g}"
        return {"Forces": f"iterative Boltzmann inversion, with nodes {grid}", "Iterations": iterations}
    if fit["method"] == "mean-force":
        return {"Forces": f"the mean force between two sites, on splines with knots {grid}"}
    return {
        "Forces": f"force matching on B-splines of degree {fit['degree']}, with knots {grid}",
        "Squared force explained": f"{fit['explained']:.1%}. The rest is noise "
        "from the coordinates that were removed, or forces that pairs cannot hold.",
    }


def _page(model: Model, report: dict[str, Any]) -> str:
    units, fit, check = units_named(report["units"]), report["fit"], report["check"]
    measured = report["site_temperature"]
    rows = {
        "System": f"{report['particles']} particles, mapped to {report['sites']} sites",
        "Temperature": f"{report['temperature']:g}"
        + (f" (the sites' velocities gave {measured:.4g})" if measured else ""),
        "Samples": f"{report['frames']} frames" + (f", {report['every']} steps apart" if report["every"] > 1 else ""),
        **_force_rows(fit, units),
        **_dynamics_rows(report, units),
        **_choice_rows(report),
        "Run of the model": f"at least {check['steps']} steps of {check['dt']:g} {units.time}"
        if check["steps"]
        else "skipped",
    }
    for name, entry in report["three_body"].items():
        rows[f"Three-body strength at {name}"] = (
            f"{entry['strength']:.4g} ± {entry['strength_error']:.2g} {units.energy}"
        )
    for name, entry in model.local_density.coefficients.items() if model.local_density else ():
        rows[f"Local density at {name}"] = ", ".join(f"{key} = {value:.4g}" for key, value in entry.items() if value)
    if fit.get("subtract"):
        rows["Known forces"] = f"{', '.join(fit['subtract'])}: taken off before the fit, and kept in the model"
    figures = [
        force_figure(
            f"Pair {'-'.join(name)}", table, report["rdf"].get("-".join(name)), "RDF, g(r)", units.length, units
        )
        for name, table in model.pairs.items()
    ]
    for family, tables in model.terms.items():
        unit, curves = units.length if family == "bonds" else "degree", report["terms"][family]
        figures += [
            force_figure(f"{family[:-1].title()} {name}", table, curves[name], "probability density", unit, units)
            for name, table in tables.items()
        ]
    figures += [convergence_figure(each) for each in (fit, report["refinement"]) if each and each.get("iterations")]
    figures += [friction_figure(name, report["dynamics"], units) for name in report["dynamics"].get("pairs", ())]
    memory = report["dynamics"].get("memory", {"kernels": ()})
    figures += [memory_figure(name, memory, units) for name in memory["kernels"]]
    figures += [motion_figure(name, found, units) for name, found in report["dynamics"].get("types", {}).items()]
    return Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        verdict=html.escape(verdict(report)),
        targets=_verdict_rows(report, units),
        version=__version__,
        figures="\n".join(figures),
        warnings="\n".join(f'<p class="warning">Warning: {html.escape(warning)}</p>' for warning in report["warnings"]),
        rows="\n".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in rows.items()
        ),
    )
