"""Case files for the tests of the command, and what its results hold."""

import json
import re

import numpy as np

from hpccg.io import hdf5

MELT = """units = "lj"
seed = 3

[system]
build = { kind = "chains", count = 40, length = 6, density = 0.7 }
temperature = 1.0
special = { lj = [0, 1, 1] }

[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }

[[force]]
kind = "fene"
coefficients.1 = { k = 30.0, r0 = 1.5, epsilon = 1.0, sigma = 1.0 }

[[stage]]
steps = 60
dt = 0.003
thermostat = { kind = "langevin", temperature = 1.0, tau = 0.2 }

[[stage]]
steps = 240
dt = 0.004
thermostat = { kind = "nose-hoover", temperature = 1.0, tau = 0.4 }

[output]
thermo = { file = "thermo.csv", every = 10 }
trajectory = { file = "run.h5md", every = 20 }
checkpoint = { file = "state.h5", every = 100 }

[coarsen]
every = 10
mapping = { kind = "groups", size = 2 }
forces = { method = "force-matching", cutoff = 2.7, spacing = 0.3 }
check = { steps = 200, budget = 1 }
"""


def edited(case, *changes):
    """The case with each (old, new) applied once."""
    for old, new in changes:
        assert old in case
        case = case.replace(old, new, 1)
    return case


def results_in(folder):
    """The log, every frame, and the tables if there is a model, as arrays by name."""
    found = {"log": np.loadtxt(folder / "thermo.csv", delimiter=",", skiprows=1)}
    with hdf5.open_file(folder / "run.h5md") as file:
        group = file["particles/trajectory"]
        found |= {name: group[f"{name}/value"][()] for name in ("velocity", "force")}
        found["position"] = (
            group["position/value"][()] + group["image/value"][()] * group["box/edges/value"][()][:, None]
        )
        found |= {name: group[f"position/{name}"][()] for name in ("step", "time")}
    return found | {path.name: np.loadtxt(path, skiprows=5) for path in (folder / "model").glob("*.table")}


def assert_same_results(folder, other, tolerance=0.0):
    ours, theirs = results_in(folder), results_in(other)
    assert ours.keys() == theirs.keys()
    for name, values in ours.items():
        np.testing.assert_allclose(values, theirs[name], rtol=0, atol=tolerance * np.abs(values).max(), err_msg=name)


def report_in(folder):
    """Of the speed-up, which comes from a clock, only whether it is there."""
    report = json.loads((folder / "report.json").read_text())
    summary = re.sub(r"runs \S+ times as fast", "", report["summary"])
    return report | {"speed_up": bool(report["speed_up"]), "summary": summary}
