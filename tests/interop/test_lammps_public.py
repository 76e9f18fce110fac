"""The public LAMMPS set-ups, beside the energies and the forces that are recorded with them."""

import json

import numpy as np
import pytest

from hpccg.case.case import Case
from hpccg.case.sources import simulation_of

from support.data import public
from support.lammps_imports import SCALES, evaluated, import_script

STEPS = {
    "charmm_nma_water": [50_000],
    "class2_emc": [1000, 10_000],
    "kg_cosine": [100_000],
    "oplsaa_moltemplate": [20_000],
    "slab_walls": [200_000],
    "tip4p_metal": [10_000],
    "triclinic_salt": [5000],
}


def term_of(kind):
    if kind in ("pme", "coulomb", "listed-coulomb"):
        return "coulomb"
    endings = {"bond": "ebond", "fene": "ebond", "angle": "eangle", "dihedral": "edihed", "improper": "eimp"}
    return (endings | {"wall": "walls"}).get(kind.rpartition("-")[2], "evdwl")


@pytest.mark.long
@pytest.mark.parametrize("name", STEPS)
def test_a_public_set_up_has_the_recorded_forces_energies_and_virial(comm, folder, name):
    source = public(f"lammps/{name}")
    import_script(source / "in.lammps", folder)
    expected = json.loads((source / "expected.json").read_text())
    energy_unit, pressure_unit = SCALES[expected["units"]]
    thermo, forces, pressures = evaluated(folder)

    theirs = energy_unit * np.loadtxt(source / "forces.txt")[:, 1:]
    force_error = np.linalg.norm(forces[: len(theirs)] - theirs, axis=1).max() / np.linalg.norm(theirs, axis=1).max()
    terms = {key: value for key, value in expected["terms"].items() if key != "etail"}
    terms["coulomb"] = terms.pop("ecoul") + terms.pop("elong")
    terms["walls"] = expected["potential"] - sum(terms.values())
    errors = [
        sum(energy for kind, energy in thermo.terms.items() if term_of(kind) == term) / energy_unit - value
        for term, value in terms.items()
    ]
    energy_error = np.abs(errors).max() / sum(map(abs, terms.values()))
    tensor = pressure_unit * np.array(expected["virial_pressure_tensor"])
    virial_error = np.abs(pressures - tensor).max() / np.abs(tensor).max()
    print(f"{name}: forces {force_error:.1e}, energies {energy_error:.1e}, virial {virial_error:.1e}")
    assert force_error < 1e-4
    assert energy_error < 1e-5
    assert virial_error < 1e-4
    assert [stage.steps for stage in Case(folder / "case.toml", comm).stages] == STEPS[name]


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("name", STEPS)
def test_a_public_set_up_conserves_energy_without_its_thermostat(comm, folder, name):
    import_script(public(f"lammps/{name}") / "in.lammps", folder, "--no-check")
    case = Case(folder / "case.toml", comm)
    simulation = simulation_of(case)
    simulation.dt = 0.5 * case.stages[-1].dt
    simulation.run(200)  # the start is not on the constraints
    series = []
    for _ in range(100):
        simulation.run(10)
        thermo = simulation.thermo()
        series.append((thermo.total, thermo.kinetic))
    total, kinetic = np.array(series).T
    print(f"{name}: the total spans {np.ptp(total) / kinetic.mean():.1e} of the kinetic energy")
    assert np.ptp(total) < 0.003 * kinetic.mean()
