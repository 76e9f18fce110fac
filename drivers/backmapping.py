"""Map liquids to sites and back, and compare the atoms with those of the fine run.

The bead-spring melt is that of Kremer and Grest, J. Chem. Phys. 92, 5057 (1990). The all-atom hexane is imported from
the GROMACS set-up in $HPCCG_TEST_DATA/gromacs/hexane_opls, and is left out if that is absent. The fine runs are short,
and their models are not run: the sites are those of the last fine frame, and the atoms are drawn from the library.
"""

import os
import re
import shutil
import sys
from pathlib import Path

from study import Study

import hpccg
from hpccg.cli.main import main as command
from hpccg.interop.importing.programs import run_program

STEPS = {"quick": 1, "standard": 4, "paper": 40}  # thousands, of the sampled hexane. The melt takes four times as many
UNRUN = 'every = 100\ndynamics.method = "none"\ncheck.steps = 0\n'
MELT = """
[system]
build = { kind = "chains", count = 60, length = 20, density = 0.85 }
special = { lj = [0, 1, 1] }
temperature = 1.0

[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }

[[force]]
kind = "fene"
coefficients.1 = { k = 30.0, r0 = 1.5, epsilon = 1.0, sigma = 1.0 }

[[stage]]
steps = STEPS
dt = 0.01
thermostat = { kind = "langevin", temperature = 1.0, tau = 2.0 }

[coarsen]
mapping = { kind = "groups", size = 2 }
"""


def run(*words: object) -> None:
    if status := command(list(map(str, words))):
        sys.exit(status)


def coarsen(study: Study, folder: Path, case: str) -> None:
    """The case's one stage is run twice: to equilibrate, and to sample."""
    stage = re.search(r"\[\[stage\]\].*?\n\n", case, re.DOTALL)[0]
    case = case.replace(stage, 2 * stage).replace("[coarsen]\n", "[coarsen]\n" + UNRUN)
    study.comm.on_root(lambda: folder.mkdir(parents=True, exist_ok=True))
    study.comm.on_root(lambda: (folder / "fine.toml").write_text(case))
    run("coarsen", folder / "fine.toml", "--out", folder, "--restart")


def back_map(study: Study, name: str, steps: int) -> None:
    model = study.out / name / "model"
    result = hpccg.backmap(model, model / "system.data", study.out / name / "atoms", steps=steps, overwrite=True)
    report = result.report
    study.report(f"{name}: rms distance from the sites, in spacings", report.distance.rms / report.distance.spacing)
    study.report(f"{name}: largest distance, in spacings", report.distance.largest / report.distance.spacing)
    study.report(f"{name}: energy of an atom, fine", report.fine.energy, report.fine.energy_error)
    study.report(f"{name}: energy of an atom, back-mapped", report.atoms.energy, report.atoms.energy_error)
    for pair, difference in report.rdf_differences.items():
        study.report(f"{name}: rms difference of the RDF {pair}, with its noise", difference.rms, difference.noise)


def melt(study: Study) -> None:
    steps = 4000 * STEPS[study.size]
    coarsen(study, study.out / "melt", MELT.replace("STEPS", str(steps)))
    back_map(study, "melt", steps // 4)


def start_in_gromacs(study: Study, set_up: Path) -> None:
    folder = study.out / "hexane" / "atoms"
    preparing = ["grompp", "-f", set_up / "production.mdp", "-p", set_up / "topol.top", "-c", "conf.gro"]
    for words in (preparing, ["mdrun", "-nsteps", 200, "-nt", 1]):
        ended = run_program(["gmx", *map(str, words)], folder)
        if ended.returncode or "LINCS WARNING" in ended.stdout:
            raise hpccg.SimulationError(f"GROMACS does not run the atoms:\n{ended.stdout}")


def coarsen_hexane(study: Study, set_up: Path, steps: int) -> None:
    """At the volume of the set-up's structure."""
    folder = study.out / "hexane"
    files = [set_up / name for name in ("topol.top", "conf.gro", "production.mdp")]
    run("import", *files, "--mapping", set_up / "hexane.xml", "--out", folder, "--no-check", "--overwrite")
    case = re.sub(r"# steps = .*", f"steps = {steps}", (folder / "case.toml").read_text())
    coarsen(study, folder, re.sub(r"barostat = .*\n", "", case).replace("tau = 1000.0", "tau = 200.0"))


def hexane(study: Study, set_up: Path) -> None:
    steps = 1000 * STEPS[study.size]
    coarsen_hexane(study, set_up, steps)
    back_map(study, "hexane", steps // 2)
    if shutil.which("gmx"):
        study.comm.on_root(lambda: start_in_gromacs(study, set_up))
        study.report("hexane: steps that GROMACS ran with no warning of LINCS", 200)


if __name__ == "__main__":
    with Study(__doc__) as study:
        melt(study)
        set_up = Path(os.environ.get("HPCCG_TEST_DATA", "data")).resolve() / "gromacs" / "hexane_opls"
        if set_up.is_dir():
            hexane(study, set_up)
