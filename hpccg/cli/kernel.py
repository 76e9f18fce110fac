"""`hpccg kernel`."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.cli.printing import print_answer
from hpccg.errors import InputError, positive
from hpccg.fit.friction.kernel import fit_kernel
from hpccg.io.files import write_text
from hpccg.io.tables.kernel_file import kernel_text
from hpccg.io.tables.series import Series, read_series
from hpccg.io.text import format_rows
from hpccg.parallel.launch import world
from hpccg.parallel.messages import log
from hpccg.system.units import REAL


def _slope(vacf: Series, path: Path, mass: float) -> NDArray:
    """dC/dt from the force-velocity correlation, once that is seen to belong to this VACF."""
    fvcf = read_series(path)
    count = min(len(fvcf.time), len(vacf.time))
    if abs(fvcf.time[count - 1] / vacf.time[count - 1] - 1) > 1e-3:
        raise InputError(
            f"{path} has times {fvcf.time[1]:g} apart, but the VACF has {vacf.time[1]:g}. Give both the same times."
        )
    slope, expected = fvcf.values[:count] / positive("--mass", mass), np.gradient(vacf.values, vacf.time)[:count]
    ratio = slope @ slope / (slope @ expected or np.nan)
    if 0.5 < ratio / REAL.energy_per_mv2 < 2:
        log.info("took the forces to be in kcal/mol/Å, with Å, fs and g/mol")
        slope, ratio = slope / REAL.energy_per_mv2, ratio / REAL.energy_per_mv2
    if not 0.8 < ratio < 1.25:
        raise InputError(
            f"{path} over the mass should be the slope of the VACF, but it is {ratio:.3g} times that. It must be "
            "<f(t) v(0)>, in that order, normalised as the VACF is, and in units that go with --mass."
        )
    return slope


def _find(
    vacf: Path, fvcf: Path | None, mass: float | None, time_unit: str | None, out: Path, options: dict[str, Any]
) -> dict[str, Any]:
    if fvcf and mass is None:
        raise InputError("--fvcf needs --mass, the mass of a particle")
    results = out / "kernel.csv", out / "kernel.toml"
    for path in {each.resolve() for each in (vacf, fvcf) if each} & {each.resolve() for each in results}:
        raise InputError(f"{path} is both an input and an output. Rename it, or choose another folder with --out.")
    series = read_series(vacf)
    if time_unit and series.time_unit not in (None, time_unit):
        raise InputError(
            f"{vacf} says that its times are in {series.time_unit}, but --time-unit is {time_unit}. Change one."
        )
    slope = None if fvcf is None or mass is None else _slope(series, fvcf, mass)
    time, values = (each[: len(series.time if slope is None else slope)] for each in series[:2])
    try:
        fit = fit_kernel(time, values, slope=slope, time_unit=time_unit or series.time_unit, **options)
    except InputError as error:
        raise InputError(f"{vacf}: {error}") from None
    for warning in fit.warnings:
        log.warning("%s: %s", vacf, warning)
    write_text(
        results[0], "time,kernel,fit\n" + format_rows(fit.time, fit.inverted, fit.kernel(fit.time)).replace(" ", ",")
    )
    write_text(results[1], kernel_text(fit.kernel))
    answer = {
        "terms": len(fit.kernel.terms),
        "friction": fit.kernel.friction,
        "diffusion": float(values[0] / fit.kernel.friction),
    }
    return answer | {"vacf_error": fit.error, "time_unit": fit.kernel.time_unit, "written": list(map(str, results))}


def kernel(
    vacf: Path, fvcf: Path | None, mass: float | None, time_unit: str | None, out: Path, as_json: bool, **options: Any
) -> None:
    """Find the memory kernel of a table of time and VACF, and fit it for the GLE."""
    answer = world().on_root(lambda: _find(vacf, fvcf, mass, time_unit, out, options))
    time = {None: "time unit", "lj": "τ"}.get(answer["time_unit"], answer["time_unit"])
    print_answer(answer, as_json, {"friction": f"/ {time}", "diffusion": f"{time} times the VACF's unit"})
