"""The plots of the report, as HTML with the images inside."""

import base64
import html
import io
from typing import Any

import numpy as np

from hpccg.fit.model import FittedTable
from hpccg.observe.correlations import running_integral
from hpccg.system.units import Units

FINE, COARSE, WALL = "#1b6ca8", "#d1495b", "#8d8d8d"
RUNS = (("fine", "fine system", FINE, "-"), ("coarse", "model", COARSE, "--"))


def _panels(count: int = 3) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(11, 3.3), dpi=100, layout="constrained").subplots(1, count)


def _as_html(panels: Any, title: str, across: str, shows: str) -> str:
    for axes in panels:
        axes.set_xlabel(axes.get_xlabel() or across)
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    panels[0].figure.savefig(image, format="png", metadata={"Software": None})
    title, data = html.escape(title), base64.b64encode(image.getvalue()).decode()
    return f'<h2>{title}</h2>\n<img alt="{title}: {shows}" src="data:image/png;base64,{data}">'


def _plot_band(axes: Any, x: Any, curves: dict[str, Any], run: tuple[str, str, str, str]) -> None:
    name, label, colour, line = run
    values, errors = np.array(curves[name], float), np.array(curves[f"{name}_error"], float)
    axes.plot(x, values, line, color=colour, label=label)
    axes.fill_between(x, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.2, linewidth=0)
    axes.legend(frameon=False)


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


def force_figure(
    title: str, table: FittedTable, curves: dict[str, Any] | None, quantity: str, unit: str, units: Units
) -> str:
    """`unit` is that of the table's coordinate."""
    panels = force, energy, structure = _panels()
    force.fill_between(
        table.r, table.force - 2 * table.error, table.force + 2 * table.error, color=FINE, alpha=0.2, linewidth=0
    )
    _plot_fit(force, table.r, table.force, table.trusted, f"fitted force ({units.energy}/{unit})")
    _plot_fit(energy, table.r, table.energy, table.trusted, f"potential ({units.energy})")
    force.legend(frameon=False)
    for run in RUNS:
        if curves and run[0] in curves:
            _plot_band(structure, curves["r"], curves, run)
    structure.set_ylabel(quantity)
    return _as_html(
        panels, title, "angle (degrees)" if unit == "degree" else f"r ({unit})", f"force, potential and {quantity}"
    )


def motion_figure(name: str, found: dict[str, Any], units: Units) -> str:
    panels = correlation, memory, diffusion = _panels()
    vacf, kernel = found["vacf"], found["kernel"]
    for run, time in zip(RUNS, (vacf["time"], vacf["coarse_time"]), strict=True):
        if time:
            _plot_band(correlation, time, vacf, run)
            diffusion.plot(time, running_integral(np.array(vacf[run[0]]), np.array(time)), run[3], color=run[2])
    memory.plot(kernel["time"], kernel["fine"], color=FINE, label="fine system: all forces")
    if kernel["model"]:
        memory.plot(kernel["time"], kernel["model"], "--", color=COARSE, label="model: the friction alone")
    memory.legend(frameon=False)
    correlation.set_ylabel(f"VACF ({units.length}²/{units.time}²)")
    memory.set_ylabel(f"memory kernel (1/{units.time}²)")
    diffusion.set_ylabel(f"diffusion, D(t) ({units.length}²/{units.time})")
    for axes in panels:
        axes.axhline(0.0, color="black", linewidth=0.5)
        axes.set(xscale="log", xlim=(vacf["time"][1], vacf["time"][-1]))
    return _as_html(panels, f"Motion of {name}", f"t ({units.time})", "VACF, memory kernel and diffusion")


def friction_figure(name: str, dynamics: dict[str, Any], units: Units) -> str:
    panels, found = _panels(), dynamics["pairs"][name]
    unit = f"{units.energy} {units.time}/{units.length}²"
    for axes, part in zip(panels, ("radial", "transverse"), strict=False):
        errors = 2 * np.array(found[f"{part}_error"], float)
        axes.errorbar(found["r"], found[part], errors, fmt=".", color=FINE, linewidth=0.7, label="measured")
        axes.plot(found["table"]["r"], found["table"][part], "--", color=COARSE, label="model")
        axes.set_ylabel(f"{part} friction ({unit})")
        axes.legend(frameon=False)
    panels[2].axvspan(*dynamics["plateau"], color=WALL, alpha=0.3, label="plateau")
    _plot_band(panels[2], dynamics["running"]["time"], dynamics["running"], ("value", "fine system", FINE, "-"))
    panels[2].set(xscale="log", xlabel=f"upper limit of the integral ({units.time})", ylabel="pair friction on a site")
    return _as_html(
        panels, f"Friction {name}", f"r ({units.length})", "radial and transverse friction, and its plateau"
    )


def memory_figure(name: str, memory: dict[str, Any], units: Units) -> str:
    panels, time = _panels(), memory["time"]
    for axes, part in zip(panels, ("radial", "transverse"), strict=False):
        axes.set_ylabel(f"{part} kernel (1/{units.time}²)")
        if kernel := memory["kernels"][name].get(part):
            axes.plot(time, kernel["measured"], color=FINE, label="measured")
            axes.plot(time, kernel["model"], "--", color=COARSE, label="after refining")
            axes.legend(frameon=False)
    for kind, measured in memory["measured"].items():
        panels[2].plot(time, measured, color=FINE)
        panels[2].plot(time, memory["fitted"][kind], "--", color=COARSE)
    panels[2].legend(["measured", "from the kernels"], frameon=False)
    panels[2].set_ylabel("<ΔF(t) · V(0)>")
    for axes in panels:
        axes.set(xscale="log", xlim=(time[1], time[-1]))
    return _as_html(panels, f"Memory {name}", f"t ({units.time})", "radial and transverse kernels, and their fit")


def convergence_figure(fit: dict[str, Any]) -> str:
    panels = errors, pressure = _panels(2)
    history = fit["iterations"]
    count = np.arange(1, len(history) + 1)
    for name in history[0]["errors"]:
        errors.semilogy(count, [each["errors"][name] for each in history], ".-", label=name.replace("$", r"\$"))
    errors.axhline(fit["tolerance"], color=WALL, linestyle=":", label="tolerance")
    errors.set_ylabel("largest difference from the target")
    errors.legend(frameon=False, ncols=2)
    values, noise = (np.array([each[name] for each in history], float) for name in ("pressure", "pressure_error"))
    pressure.errorbar(count, values, 2 * noise, fmt=".-", color=FINE)
    if fit["pressure"] is not None:
        pressure.axhline(fit["pressure"], color=WALL, linestyle=":")
    pressure.set_ylabel("pressure")
    for axes in panels:
        axes.set(xlim=(0, len(history) + 1), xticks=count[:: len(history) // 8 + 1])
    return _as_html(panels, "Convergence of the inversion", "iteration", "errors and pressure")
