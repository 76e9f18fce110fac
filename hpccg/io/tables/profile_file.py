"""A profile as JSON, with all that it holds, or as CSV, with a row for each bin."""

import itertools
import json
from pathlib import Path

import numpy as np

from hpccg.io.checkpoint.facts import plain_without_nan
from hpccg.io.files import write_text
from hpccg.observe.profile import Profile
from hpccg.observe.viscosity import FlowViscosity
from hpccg.parallel.messages import log

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".json")


def write_profile(profile: Profile, path: Path) -> None:
    results = {name: profile.result(name) for name in profile.quantities()}
    for name, (value, error) in results.items():
        if np.ndim(value) == 0:
            log.info("%s: %.4g ± %.2g", name.replace("_", " "), value, error)
    if path.suffix == ".json":
        content = {
            "format_version": FORMAT_VERSION,
            "axis": profile.axis,
            "centres": profile.centres,
            "velocities": profile.velocities,
        }
        for name, (value, error) in results.items():
            content |= {name: value, f"{name}_error": error}
        write_text(path, json.dumps(plain_without_nan(content)) + "\n")
        return
    grids = np.meshgrid(*profile.centres, indexing="ij")
    columns = {axis: grid.ravel() for axis, grid in zip(profile.axis, grids, strict=True)}
    for name, (value, error) in results.items():
        if np.ndim(value) and name != "velocity_distribution":
            for index in itertools.product(*map(range, value.shape[len(grids) :])):
                title = "_".join([name, "".join("xyz"[k] for k in index)]).rstrip("_")
                columns |= {title: value[..., *index].ravel(), f"{title}_error": error[..., *index].ravel()}
    rows = [list(columns), *np.column_stack(list(columns.values())).tolist()]
    write_text(path, "".join(",".join(map(str, row)) + "\n" for row in rows))


def write_viscosity(measured: FlowViscosity, path: Path) -> None:
    (value, error), (velocity, noise) = measured.result(), measured.profile()
    log.info("viscosity: %.4g ± %.2g", value, error)
    content = {
        "format_version": FORMAT_VERSION,
        "flow": measured.sums["flow"],
        "viscosity": value,
        "viscosity_error": error,
    }
    content |= {"y": measured.y, "velocity": velocity, "velocity_error": noise}
    write_text(path, json.dumps(plain_without_nan(content)) + "\n")
