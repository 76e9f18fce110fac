"""Ewald's sum and PME."""

import functools

import molecules
import numpy as np
import pytest

import hpccg

from support.data import public, rows_of
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.liquids import assert_gradients, forces_on, solution, water
from support.systems import ALONE

KELVIN = 8.31446261815324 / 4184
SPCE = {"1-1": {"epsilon": 78.19743111 * KELVIN, "sigma": 3.16555789}, "2-2": {"epsilon": 0.0, "sigma": 1.0}}


def rms(values):
    return np.sqrt((values**2).sum(axis=1).mean())


def unit_of_error(system):
    """The force between two typical charges at the mean spacing."""
    return system.units.coulomb * np.mean(system.gather("charge")["charge"] ** 2) / system.spacing**2


@functools.cache
def nist_terms(comm, file, cutoff):
    """In kelvin."""
    system = hpccg.read(public(f"nist/{file.replace('.xyz', '.data')}"), units="real", comm=comm)
    ewald = hpccg.Ewald(cutoff=cutoff, alpha=5.6 / system.box.lengths[0], largest_index2=26, accuracy=1e-10)
    plain = forces_on(system, [hpccg.LennardJones(SPCE, cutoff=cutoff)])[0].potential
    simulation = hpccg.Simulation(system, [hpccg.LennardJones(SPCE, cutoff=cutoff, tail=True), ewald])
    terms, field = simulation.thermo().terms, simulation._field
    parts = {name: comm.sum(values[0]) for name, values in field.forces[1].parts(field.lists).items()}
    found = {
        "E_disp": plain,
        "E_lrc": terms["lj"] - plain,
        "E_real": parts["real"],
        "E_fourier": parts["waves"],
        "E_self": parts["self"],
        "E_intra": parts["bonded"],
        "E_coulomb": terms["ewald"],
        "E_total": sum(terms.values()),
    }
    return {name: value / KELVIN for name, value in found.items()}


@pytest.mark.parametrize("row", rows_of("nist/expected.tsv", lambda row: row["scheme"] == "ewald"))
def test_nists_water_term_by_term(comm, row):
    terms, name = nist_terms(comm, row["file"], float(row["cutoff"])), row["quantity"]
    assert terms[name] == pytest.approx(float(row["recomputed"]), rel=2e-7)
    # NIST's totals are sums of terms that were rounded to six digits, two of which nearly cancel.
    rounding = 1e-5 * abs(terms["E_self"]) * (name in ("E_coulomb", "E_total"))
    assert terms[name] == pytest.approx(float(row["published"]), rel=1e-5, abs=rounding)


@pytest.mark.parametrize("method", [hpccg.Ewald, hpccg.PME])
def test_rock_salt_has_madelungs_constant(comm, method):
    cells = np.indices((4, 4, 6)).reshape(3, -1).T
    system = hpccg.System.from_arrays(hpccg.Box([4, 4, 6]), cells, charge=(-1.0) ** cells.sum(axis=1), comm=comm)
    thermo = forces_on(system, [method(cutoff=2.6, accuracy=1e-9)])[0]
    assert -2 * thermo.potential / 96 == pytest.approx(1.747564594633, rel=1e-7)


@pytest.mark.parametrize("method", [hpccg.Ewald, hpccg.PME])
def test_a_net_charge_gets_a_warning_and_the_energy_of_wigners_lattice(comm, messages, method):
    system = hpccg.System.from_arrays(hpccg.Box([5.0] * 3), [[1, 2, 3]], charge=[2.0], comm=comm)
    thermo = forces_on(system, [method(cutoff=2.4, accuracy=1e-8)])[0]
    assert (thermo.potential, np.trace(thermo.virial)) == pytest.approx([-2.837297479 / 2 * 4 / 5] * 2, rel=1e-6)
    forces_on(system, [method(cutoff=2.0)])
    assert messages().count("net charge of 2") == 1


@pytest.mark.parametrize("make", [water, solution])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-7])
def test_the_error_is_within_the_accuracy_and_the_same_on_any_ranks(comm, make, accuracy):
    exact = forces_on(make(comm), [hpccg.Ewald(cutoff=6.0, accuracy=1e-10)])[1]
    found, alone = (forces_on(make(ranks), [hpccg.PME(cutoff=6.0, accuracy=accuracy)])[1] for ranks in (comm, ALONE))
    assert 0.05 * accuracy < rms(found - exact) / unit_of_error(make(comm)) < accuracy
    np.testing.assert_allclose(found, alone, rtol=0, atol=1e-11 * np.abs(alone).max())


@pytest.mark.parametrize("method", [hpccg.Ewald, hpccg.PME])
@pytest.mark.costly
def test_forces_and_virial_are_the_gradients(comm, method):
    assert_gradients(solution(comm), [method(cutoff=6.0, accuracy=1e-9)], 1e-6)


def test_an_opls_liquid_has_the_electrostatics_of_lammps(comm, folder):
    system = solution(comm)
    hpccg.write(system, folder / "start.data")
    script = "units real\natom_style full\nspecial_bonds lj/coul 0 0 0.5\nread_data start.data\n"
    script += "pair_style lj/cut/coul/long 7\npair_modify table 0 tail yes\nkspace_style ewald 1e-10\n"
    for number, name in enumerate(system.types, start=1):
        script += f"pair_coeff {number} {number} {molecules.ATOMS[name][2]} {molecules.ATOMS[name][1]}\n"
    _, energy, _, pressure = run_lammps(folder, f"{script}{THERMO}{DUMP_FORCES}run 0\n")[0]
    thermo, found = forces_on(system, [molecules.dispersion(system, 7.0), hpccg.PME(cutoff=7.0, accuracy=1e-5)])
    assert rms(found - dumped_forces(folder)) < 1e-5 * unit_of_error(system)
    assert (thermo.potential, thermo.pressure) == pytest.approx((energy, pressure), rel=2e-4)


def test_a_system_with_no_charges_is_refused(comm):
    with pytest.raises(hpccg.InputError, match="no charges"):
        forces_on(hpccg.build_lattice("sc", 4, 1.0, comm=comm), [hpccg.PME(cutoff=2.0)])
