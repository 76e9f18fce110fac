"""How stored.tar.xz was made. It must be run by release 1, commit 3a18da4, and never by a later one."""

import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

CHAINS = """seed = 3
[system]
build = { kind = "chains", count = 30, length = 6, density = 0.6 }
temperature = 1.0
special = { lj = [0, 1, 1] }
[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }
[[force]]
kind = "fene"
coefficients.1 = { k = 30.0, r0 = 1.5, epsilon = 1.0, sigma = 1.0 }
[[stage]]
steps = 100
dt = 0.003
thermostat = { kind = "langevin", temperature = 1.0, tau = 0.2 }
[[stage]]
steps = 300
dt = 0.004
thermostat = { kind = "nose-hoover", temperature = 1.0, tau = 0.4 }
[coarsen]
every = 10
check = { steps = 200 }
"""
JOBS = {
    "gle": """mapping = { kind = "groups", size = 2 }
forces = { cutoff = 2.4, spacing = 0.3 }
dynamics = { method = "gle", every = 2, length = 0.12, rounds = 1, terms = 1 }
""",
    "dpd": """mapping = { kind = "molecule" }
forces = { cutoff = 3.0, spacing = 0.3 }
dynamics = { method = "dpd", every = 2, length = 0.12 }
""",
    "known": """mapping = { kind = "identity" }
dynamics = { method = "none" }
[coarsen.forces]
cutoff = 1.5
spacing = 0.1
three_body = { gamma = 1.2, cutoff = 1.5 }
subtract = [{ kind = "harmonic-bond", coefficients = { 1 = { k = 50.0, r0 = 1.0 } } }]
""",
}


def hpccg(folder: Path, *words: str) -> str:
    return subprocess.run([sys.executable, "-m", "hpccg", *words], cwd=folder, check=True, capture_output=True).stdout


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        tarfile.open(Path(__file__).with_name("stored.tar.xz"), "w:xz") as tar,
    ):
        for name, job in JOBS.items():
            (folder := Path(scratch, name)).mkdir()
            (folder / "case.toml").write_text(CHAINS + job)
            (folder / "longer.toml").write_text(CHAINS.replace("steps = 300", "steps = 400") + job)
            hpccg(folder, "coarsen", "case.toml", "--out", "out")
            hpccg(folder, "coarsen", "longer.toml", "--out", "longer")
            expected = {
                "energy": json.loads(hpccg(folder, "energy", "out/model/case.toml", "--json"))["potential"],
                "longer": json.loads((folder / "longer" / "report.json").read_text())["fit"]["explained"],
            }
            (folder / "expected.json").write_text(json.dumps(expected))
            patterns = "*.toml", "*.json", "out/*state.h5", "out/*.check.h5", "out/report.json", "out/model/*.*"
            for path in (path for pattern in patterns for path in sorted(folder.glob(pattern))):
                tar.add(path, path.relative_to(scratch))


if __name__ == "__main__":
    main()
