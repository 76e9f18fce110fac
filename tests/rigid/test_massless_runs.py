"""Massless sites in runs, in their files, and in the fine system of a fit."""

import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.restarts import assert_same_however_run
from support.sites import ATOMS, LINES, SIDE, SIZE, assert_built, tetrahedra, tetrahedron_forces
from support.systems import ALONE, path_of

CASE = """
    [system]
    file = "start.data"
    massless = "sites.txt"
    replicate = [1, 2, 1]
    temperature = 1.0
    [[force]]
    kind = "lj"
    cutoff = 2.0
    force_shift = true
    coefficients = { A-A = { epsilon = 0.2, sigma = 0.9 }, M-M = { epsilon = 0.1, sigma = 0.7 } }
    [[force]]
    kind = "harmonic-bond"
    coefficients = { edge = { k = 200.0, r0 = 0.6 }, site = { k = 0.0, r0 = 0.3 } }
    [[stage]]
    steps = 40
    dt = 0.002
    thermostat = { kind = "langevin", temperature = 1.0, tau = 0.1 }
    [output]
    trajectory = { file = "run.h5md", every = 20 }
    checkpoint = { file = "state.h5" }
"""


@pytest.mark.serial
def test_the_energy_is_kept_to_second_order_and_the_sites_have_no_freedom(folder):
    spreads = []
    for dt in (0.002, 0.001):
        simulation, energies = hpccg.Simulation(tetrahedra(ALONE, folder), tetrahedron_forces(), dt=dt), []
        for _ in range(30):
            simulation.run(round(0.02 / dt))
            energies.append(simulation.thermo().total)
        spreads.append(np.std(energies))
    thermo = simulation.thermo()
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.15) and spreads[0] < 0.01 * thermo.kinetic
    assert 2 * thermo.kinetic / thermo.temperature == pytest.approx(3 * ATOMS * SIDE**3 - 3)
    assert_built(simulation.system)


def test_rigid_molecules_with_sites_at_constant_pressure_are_the_same_on_any_ranks_and_after_a_restart(comm, folder):
    """The first stop comes just before a move of the box, which needs the virial of the sites."""
    save(folder / "sites.txt", f"repeat {SIDE**3} every {SIZE}{LINES}")

    def script(ranks, checkpoint, interrupter):
        simulation = hpccg.Simulation(
            tetrahedra(ranks, folder, tilt=(0.5, 0.0, -0.4), is_written=True),
            tetrahedron_forces(),
            dt=0.004,
            thermostat=hpccg.Langevin(1.0, 0.2),
            barostat=hpccg.Barostat(1.0, 0.5, every=6),
            constraints=hpccg.Constraints({"edge": 0.6}),
            checkpoint=checkpoint,
        )
        simulation.observe(interrupter, 1)
        simulation.run(40)
        assert_built(simulation.system)
        path = path_of(simulation.system)
        assert not path.reshape(-1, SIZE, 6)[:, ATOMS:, 3:].any()
        return path

    assert_same_however_run(comm, folder, script, [11, 20])


@pytest.mark.costly
def test_the_files_of_a_case_hold_the_sites_and_each_force_once(comm, folder):
    hpccg.write(tetrahedra(comm, folder), folder / "start.data")
    cli("run", save(folder / "case.toml", CASE), "--out", folder)
    frame = hpccg.read(folder / "run.h5md", frame=-1)
    assert_built(frame)
    columns = frame.gather("force", "mass")
    force = columns["force"].reshape(-1, SIZE, 3)
    assert not force[:, ATOMS:].any() and not columns["mass"].reshape(-1, SIZE)[:, ATOMS:].any()
    # A second case goes on from the checkpoint, and its mapping sums the forces on the atoms of each molecule.
    save(folder / "sites.txt", f"repeat {2 * SIDE**3} every {SIZE}{LINES}")
    case = CASE.split("[[stage]]")[0].replace("start.data", "state.h5").replace("replicate", "#")
    cli("map", save(folder / "map.toml", case + '[coarsen]\nmapping.kind = "molecule"'), "--out", folder / "mapped")
    sites = hpccg.read(folder / "mapped" / "mapped.h5md").gather("force", "mass")
    np.testing.assert_allclose(sites["force"], force.sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(sites["mass"], 5.5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"constraints": hpccg.Constraints({"site": 0.3})}, "particle 5 is a massless site"),
        (
            {
                "forces": [
                    hpccg.DPD({pair: {"a": 1, "gamma": 1} for pair in ("A-A", "A-M", "M-M")}, cutoff=1, temperature=1)
                ]
            },
            "pair friction cannot go with",
        ),
    ],
)
def test_what_needs_the_mass_of_a_site_is_refused(comm, folder, options, message):
    with pytest.raises(hpccg.InputError, match=message):
        hpccg.Simulation(tetrahedra(comm, folder), dt=0.001, **options).run(1)
