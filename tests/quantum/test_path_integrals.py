import json

import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.liquids import solution, water, water_forces, water_springs
from support.restarts import assert_same_however_run
from support.systems import ALONE, MIXTURE, liquid, lj, mixture, path_of

KT, HBAR, MASS, ARM = 0.0019872067 * 200, 15.17873, 1.008 * 48.88821291**2, 5.0


def tethered(comm, springs, side=8):
    """Chains along x that start from an anchor too heavy to move, with a spring constant for each two members."""
    length = 1 + max(b for _, b in springs)
    position = [(ARM * k - ARM, 40 * y, 40 * z) for y in range(side) for z in range(side) for k in range(length)]
    starts = length * np.arange(side**2) + 1
    system = hpccg.System.from_arrays(
        hpccg.Box([40.0, 40.0 * side, 40.0 * side]),
        position,
        types=["anchor", "x", "y"][:length] * side**2,
        mass=([1e12] + [1.008] * (length - 1)) * side**2,
        molecule=starts.repeat(length),
        bonds=[(start + a, start + b) for start in starts for a, b in springs],
        bond_types=[f"{a}{b}" for a, b in springs] * side**2,
        units="real",
        comm=comm,
    )
    return system, [hpccg.HarmonicBond({f"{a}{b}": {"k": k / 2, "r0": ARM * (b - a)} for (a, b), k in springs.items()})]


def stiffness(beads):
    return MASS * (2 * beads * KT / HBAR * np.sin(np.pi * np.arange(beads) / beads)) ** 2


@pytest.mark.serial
@pytest.mark.parametrize("beads", [1, 8, 32])
def test_oscillators_have_the_exact_energy_and_correlation_of_their_beads(beads):
    quantum = hpccg.PathIntegral(beads, 200.0, tau=10.0, axes="x")
    simulation = hpccg.Simulation(*tethered(ALONE, {(0, 1): 25.0}), dt=1.0, thermostat=quantum)
    simulation.run(300)
    energy = simulation.observe(hpccg.QuantumEnergy(200.0), 10)
    correlation = simulation.observe(hpccg.ImaginaryTime(200.0, origin=(0, 0, 0)), 10)
    simulation.run(4000)
    spreads = KT / (25.0 + stiffness(beads))
    half = 64 * 12.5 * spreads.sum()
    for name, exact in {"potential": half, "virial": half + 32 * KT, "primitive": half + 32 * KT}.items():
        value, error = energy.result(name)  # each anchor has kT / 2 of kinetic energy
        assert abs(value - exact) <= 3.5 * error + 1e-9 and error < 0.06 * exact
    value, error = correlation.result("correlation", "x", "x")
    exact = np.cos(2 * np.pi * np.outer(np.arange(beads + 1), np.arange(beads)) / beads) @ spreads
    assert (np.abs(value - exact) < 4 * error).all() and correlation.time[-1] == pytest.approx(HBAR / KT)


@pytest.mark.serial
@pytest.mark.long
def test_coupled_oscillators_give_their_exact_springs_and_smearing_their_exact_spread():
    quantum = hpccg.PathIntegral(32, 200.0, tau=20.0, axes="x")
    system, forces = tethered(ALONE, {(0, 1): 5.0, (0, 2): 5.0, (1, 2): 20.0}, side=16)
    simulation = hpccg.Simulation(system, forces, dt=1.0, thermostat=quantum)
    simulation.run(300)
    # With y in the anchor's site, the two sites feel opposite forces.
    mapping = hpccg.GroupMapping(sites=[{"name": "rest", "atoms": [1, 3]}, {"name": "x", "atoms": [2]}])
    springs = 25.0 - 400.0 / (25.0 + stiffness(32))
    spreads = KT / (springs + stiffness(32))
    exact = {"averaged": springs[0], "each": springs @ spreads / spreads.sum()}
    assert list(exact.values()) == pytest.approx([9.0, 12.63], abs=0.005)
    fits = {name: hpccg.ForceMatching(0.5, 0.25, degree=1, bond_range=(0.0, 24.0), slices=name) for name in exact}
    for fit in fits.values():
        simulation.observe(fit, 40, mapping=mapping)
    smeared = simulation.observe(hpccg.BondLengths(7.0, 350), 40, mapping=hpccg.SmearedMapping(mapping))
    simulation.run(2000)
    x = np.linspace(-0.35, 0.35, 15)
    for name, fit in fits.items():  # 13,000 rings give the slope to 1.2%, and the variance to 1.3%
        (table,) = fit.solve(200.0).terms["bonds"].values()
        assert -np.polyfit(x, table(ARM + x)[1], 1)[0] == pytest.approx(exact[name], rel=0.04)
    assert np.average((smeared.r - ARM) ** 2, weights=smeared.result()[0]) == pytest.approx(spreads.sum(), rel=0.045)


def test_one_bead_is_classical_md(comm):
    found = []
    for thermostat in (None, hpccg.PathIntegral(1, 1.0, tau=1e300)):
        simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005, thermostat=thermostat)
        simulation.run(100)
        thermo = simulation.thermo()
        found.append(np.append(path_of(simulation.system), [thermo.kinetic, thermo.potential, thermo.pressure]))
    np.testing.assert_allclose(*found, atol=1e-9)


def quantum_water(comm, beads, checkpoint=None, **options):
    thermostat = hpccg.PathIntegral(beads, 300.0, **options)
    forces = [*water_forces(), *water_springs()]
    return hpccg.Simulation(water(comm), forces, dt=0.5, thermostat=thermostat, checkpoint=checkpoint)


def many_body(comm):
    forces = [
        hpccg.LennardJones(MIXTURE, cutoff=2.5),
        hpccg.LocalDensity({"A": {"a1": 2.0}}, cutoff=2.0),
        hpccg.ThreeBody({"A": {"strength": 3.0, "gamma": 1.2, "cutoff": 1.8}}),
    ]
    return hpccg.Simulation(mixture(comm), forces, dt=0.004, thermostat=hpccg.PathIntegral(4, 1.0, hbar=0.6), skin=0.1)


def molecular(comm):
    import molecules

    forces = molecules.force_field(solution(comm), cutoff=6.0)
    return hpccg.Simulation(solution(comm), forces, dt=0.5, thermostat=hpccg.PathIntegral(3, 300.0))


@pytest.mark.parametrize(
    "make",
    [lambda comm: quantum_water(comm, 6, contract=dict.fromkeys(["mesh", "pairs", "bonded"], 6)), many_body, molecular],
)
def test_with_all_the_beads_each_slice_has_its_classical_energy_and_forces(comm, make):
    simulation, energies = make(comm), []
    simulation.run(30)
    for frame in hpccg.slices_of(simulation.system):
        force = frame.gather("force")["force"]
        energies.append(hpccg.Simulation(frame, simulation.forces).thermo().potential)
        np.testing.assert_allclose(force, frame.gather("force")["force"], atol=1e-8)
    assert simulation.thermo().potential == pytest.approx(np.mean(energies), rel=1e-10) and np.std(energies) > 0.1


@pytest.mark.parametrize("contract", [{"mesh": 1, "pairs": 3}, {"mesh": 2, "pairs": 4, "bonded": 7}])
def test_contracted_forces_are_the_gradient_of_the_contracted_energy(comm, contract):
    simulation = quantum_water(comm, 8, contract=contract, substeps={"pairs": 2})
    simulation.run(10)
    system, turn = simulation.system, 2 * np.pi * np.arange(8) / 8
    modes, pull = (system.gather(name)[name] for name in ("ring_modes", "ring_force"))
    step, energies = np.random.default_rng(0).normal(size=(system.size, 3, 2)), []
    for size in (1e-7, -1e-7):  # so small that no pair crosses the cutoff
        system.particles["ring_modes"][:, :, 1:3] = (modes[:, :, 1:3] + size * step)[system.particles["id"] - 1]
        energies.append(
            hpccg.Simulation(system.copy(), simulation.forces, thermostat=simulation.thermostat).thermo().potential
        )
    work = np.einsum("ndk,kj,njd->", step, np.sqrt(2) * np.array([np.cos(turn), np.sin(turn)]), pull) / 8
    assert (energies[1] - energies[0]) / 2e-7 == pytest.approx(work, rel=1e-5)


def test_substeps_of_every_force_are_shorter_steps(comm):
    found = []
    for dt, substeps in ((0.002, None), (0.008, {"pairs": 4})):
        thermostat = hpccg.PathIntegral(1, 1.0, tau=1e300, substeps=substeps)
        simulation = hpccg.Simulation(liquid(comm), [lj()], dt=dt, thermostat=thermostat)
        simulation.run(round(0.16 / dt))
        found.append(path_of(simulation.system))
    np.testing.assert_allclose(*found, atol=1e-10)


def test_a_run_and_its_fit_are_the_same_however_they_are_run(comm, folder):
    def script(ranks, checkpoint, interrupter):
        options = {"contract": {"mesh": 1, "pairs": 3}, "substeps": {"pairs": 2, "bonded": 2}}
        simulation = quantum_water(ranks, 4, checkpoint, **options)
        simulation.skin, quantum, simulation.thermostat = 0.2, simulation.thermostat, None
        simulation.observe(interrupter, 1)
        simulation.run(4)
        simulation.thermostat = quantum
        fit = hpccg.ForceMatching(5.0, 0.5, three_body={"gamma": 1.2, "cutoff": 3.8})
        simulation.observe(fit, 10, mapping=hpccg.MoleculeMapping())
        energy = simulation.observe(hpccg.QuantumEnergy(300.0), 5)
        simulation.run(26)
        simulation.unobserve(energy)
        simulation.thermostat = None
        simulation.run(4)
        return np.concatenate([path_of(simulation.system).ravel(), fit.sums["products"].ravel(), energy.result()])

    assert_same_however_run(comm, folder, script, [4, 17, 30])


NEON = """[system]
build = { kind = "lattice", lattice = "fcc", cells = 4, density = 0.8 }
temperature = 1.5
[[force]]
kind = "lj"
cutoff = 2.5
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }
[[stage]]
steps = 100
dt = 0.004
[[stage]]
steps = 200
dt = 0.004
path_integral = { beads = 4, temperature = 1.5, hbar = 0.3 }
[output]
trajectory = { file = "run.h5md", every = 20 }
"""


@pytest.mark.parametrize("slices", ["averaged", "each"])
@pytest.mark.costly
def test_coarsen_returns_the_potential_of_a_run_or_its_file_as_a_path_integral(folder, slices):
    fit = f'mapping = {{ kind = "identity" }}\nforces = {{ cutoff = 2.5, spacing = 0.025, slices = "{slices}" }}\n'
    fit += "check = { steps = 50 }\ntemperature = 1.5\n"
    cases = {
        "live": f"{NEON}[coarsen]\nevery = 20\n",
        "file": '[coarsen]\ntrajectory = "live/run.h5md"\nframes = { start = 5 }\n',
    }
    r = np.linspace(0.95, 2.4, 30)
    for name, case in cases.items():
        cli("coarsen", save(folder / f"{name}.toml", case + fit), "--out", folder / name)
        table = hpccg.read_table(folder / name / "model" / "pair-1-1.table")
        np.testing.assert_allclose(table(r)[1], 48 * r**-13 - 24 * r**-7, atol=0.02)
        assert json.loads((folder / name / "report.json").read_text())["beads"] == 4
        assert "hbar = 0.3" in (folder / name / "model" / "case.toml").read_text()
        assert cli("energy", folder / name / "model" / "case.toml", "--json").json()["potential"] < 0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("hbar = 0.3", "contract = { pairs = 5 }", "more than the 4 beads"),
        ("hbar = 0.3", "substeps = { bonds = 5 }", "Did you mean"),
        ("hbar = 0.3 }", 'axes = "x" }\nbarostat = { pressure = 1, tau = 5 }', "along every axis"),
        (
            "[output]",
            '[coarsen]\nmapping = { kind = "identity" }\ndynamics = { method = "gle" }\n[output]',
            "no real time",
        ),
    ],
)
def test_what_a_path_integral_cannot_do_is_refused(folder, old, new, words):
    command = "coarsen" if "coarsen" in new else "run"
    assert words in cli(command, save(folder / "case.toml", NEON.replace(old, new)), "--out", folder, expect=2).err


def test_a_ring_that_blows_up_is_named(comm):
    simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.06, thermostat=hpccg.PathIntegral(4, 5.0, hbar=2.0))
    with pytest.raises(hpccg.SimulationError, match="ring of particle .* has blown up"):
        simulation.run(100)
