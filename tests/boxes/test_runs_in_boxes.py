"""Runs in tilted and closed boxes, from Python and from case files."""

import json
import re

import numpy as np
import pytest
from scipy.special import erfc

import hpccg
from hpccg import Wall

from support.cases import edited
from support.cells import charged_chains
from support.commands import cli, save
from support.data import ROOT
from support.liquids import forces_on
from support.restarts import assert_same_however_run
from support.systems import lj, path_of

SLAB = hpccg.Box([6.0, 6.0, 7.0], tilt=(1.5, 0, 0), periodic=(True, True, False))
BOXES = {"octahedron": hpccg.Box.truncated_octahedron(7.2), "slab": SLAB}


def simulation_in(comm, box, dt, **options):
    is_slab = bool(box.closed_axes)
    system = charged_chains(comm, box, 2.0 * is_slab)
    system.set_special(lj=[0, 1, 1], coulomb=[0, 1, 1])  # a weighted 1-3 pair would jump as it passed the cutoff
    system.draw_velocities(1.0)
    forces = [lj(force_shift=True), hpccg.PME(cutoff=2.5, accuracy=1e-4, shift=True, slab=3.0 if is_slab else None)]
    if "constraints" not in options:
        forces.append(hpccg.HarmonicBond({"1": {"k": 50, "r0": 1.1}}))
    if is_slab:
        forces += [Wall(side=side, style="9-3", epsilon=1.0, sigma=0.7) for side in ("zlo", "zhi")]
    hpccg.minimize(system, forces, steps=15)
    return hpccg.Simulation(system, forces, dt=dt, **options)


@pytest.mark.costly
@pytest.mark.parametrize("name", BOXES)
def test_the_error_of_the_energy_falls_as_the_square_of_the_step(comm, name):
    def error(dt):
        """Over the energy that passes between motion and potential."""
        simulation, seen = simulation_in(comm, BOXES[name], dt), []
        for _ in range(12):
            seen.append(simulation.thermo())
            simulation.run(round(0.04 / dt))
        return np.std([each.total for each in seen]) / np.std([each.kinetic for each in seen])

    coarse, fine = error(0.004), error(0.002)
    assert fine < 5e-3 and coarse / fine == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("name", BOXES)
@pytest.mark.parametrize("held", [{}, {"constraints": hpccg.Constraints({"1": 1.17})}], ids=["springs", "rigid"])
def test_a_run_is_the_same_on_any_ranks_and_after_a_restart(comm, folder, name, held):
    def script(ranks, checkpoint, interrupter):
        options = {"thermostat": hpccg.Langevin(1.5, 1.0), "checkpoint": checkpoint, **held}
        simulation = simulation_in(ranks, BOXES[name], 0.005, **options)
        simulation.observe(interrupter, every=1)
        simulation.run(until_step=50)
        return path_of(simulation.system)

    assert_same_however_run(comm, folder, script, [23])


@pytest.mark.parametrize(
    "options",
    [{"barostat": hpccg.Barostat(2.0, 0.3, every=5, coupling="triclinic")}, {"flow": hpccg.Shear(2.5)}],
    ids=["barostat", "shear"],
)
def test_the_mesh_follows_a_box_that_tilts_on_any_ranks_and_after_a_restart(comm, folder, options):
    def script(ranks, checkpoint, interrupter):
        thermostat = hpccg.Langevin(1.0, 0.2)
        simulation = simulation_in(
            ranks, hpccg.Box([6.0] * 3), 0.004, thermostat=thermostat, checkpoint=checkpoint, **options
        )
        simulation.observe(interrupter, every=1)
        simulation.run(until_step=70)
        system, found = simulation.system, simulation.thermo().terms["pme"]
        assert system.box.tilt.any()
        exact = forces_on(system.copy(["charge", "bonds"]), [hpccg.Ewald(cutoff=2.9)])[0].potential
        assert found == pytest.approx(exact, abs=1e-3 * system.size)
        path = path_of(system)
        path[:, 3] += system.box.slide * system.gather("image")["image"][:, 1]
        return path

    # A sheared cell flips back at a list build. A restart on other ranks moves that, and with it the error of the mesh.
    assert_same_however_run(comm, folder, script, [42], tolerance=1e-3 if "flow" in options else 1e-8)


def test_a_profile_across_a_slab_counts_each_layer(comm):
    system = hpccg.System.from_arrays(SLAB, [[1, 1, 0], [9, 3, 3.6], [2, 2, 7]], velocity=np.eye(3), comm=comm)
    profile = hpccg.Profile("z", 4)
    profile.observe(system)
    np.testing.assert_allclose(profile.result("density")[0] * SLAB.volume / 4, [1, 0, 1, 1])
    for observer, message in (
        (hpccg.Profile("x"), "needs xy and xz to be 0"),
        (hpccg.RDF(2.0), "not periodic along z"),
    ):
        with pytest.raises(hpccg.InputError, match=message):
            observer.observe(system)


def test_a_particle_that_leaves_through_a_closed_side_ends_the_run_on_any_ranks(comm):
    system = hpccg.System.from_arrays(SLAB, [[1, 1, 1], [3, 3, 6]], velocity=[[0, 0, 0], [0, 0, 2]], comm=comm)
    with pytest.raises(hpccg.SimulationError, match='particle 2 has left through the closed side zhi.*kind = "wall"'):
        hpccg.Simulation(system, [lj()], dt=0.02).run(60)


def test_a_particle_that_passes_a_soft_wall_ends_the_run(comm):
    system = hpccg.System.from_arrays(SLAB, [[1, 1, 1.5], [3, 3, 6]], velocity=[[0, 0, -3], [0, 0, 0]], comm=comm)
    wall = Wall(side="zlo", style="harmonic", epsilon=0.1, cutoff=1.0, position=0.5)
    with pytest.raises(hpccg.SimulationError, match="particle 1 is on or behind the wall zlo"):
        hpccg.Simulation(system, [lj(), wall], dt=0.02).run(60)


def test_the_shift_takes_the_energy_at_the_cutoff_from_each_pair_in_range(comm):
    position = [[1, 1, 1], [2, 1, 1], [1, 3.2, 1], [4, 4, 4]]
    system = hpccg.System.from_arrays(hpccg.Box([7.0] * 3), position, charge=[1, 2, -4, 1], bonds=[(1, 2)], comm=comm)
    plain, shifted = (forces_on(system, [hpccg.PME(cutoff=2.5, alpha=0.6, shift=on)]) for on in (False, True))
    assert shifted[0].potential - plain[0].potential == pytest.approx(12 * erfc(1.5) / 2.5)
    np.testing.assert_allclose(shifted[1], plain[1], atol=1e-13)


FILM = """[system]
build = { kind = "chains", count = 30, length = 5, density = 0.7 }
boundary = "p p f"
padding = 1.0
temperature = 1.0

[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }

[[force]]
kind = "fene"
coefficients.1 = { k = 30.0, r0 = 1.5, epsilon = 1.0, sigma = 1.0 }

[[force]]
kind = "wall"
side = "zlo"
style = "9-3"
epsilon = 2.0
sigma = 1.0
cutoff = 2.5

[[force]]
kind = "wall"
side = "zhi"
style = "12-6"
coefficients.1 = { epsilon = 1.0, sigma = 1.0 }

[[stage]]
steps = 40
dt = 0.005

[output]
trajectory = { file = "run.h5md", every = 40 }
"""


def test_a_built_melt_is_opened_out_into_a_film_of_whole_chains(comm, folder):
    cli("run", save(folder / "case.toml", FILM), "--out", folder / "out")
    first = hpccg.read(folder / "out" / "run.h5md", comm=comm)
    z = first.gather("position")["position"][:, 2]
    assert first.box.boundary == "p p f"
    assert (z.min() - 1, np.ptp(z) + 2) == pytest.approx((first.box.origin[2], first.box.lengths[2]), abs=1e-5)
    assert np.abs(np.diff(z.reshape(30, 5))).max() < 1.5


@pytest.mark.serial
def test_the_film_of_the_manual_runs(folder):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "boxes.md").read_text(), re.DOTALL)
    case = save(folder / "case.toml", next(block for block in blocks if "[[stage]]" in block))
    cli("run", case, "--out", folder / "out")
    assert cli("energy", case, "--json").json()["terms"]["wall"] < 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("padding = 1.0\n", ""), "crosses a closed side. Set `padding`"),
        (("p p f", "p p s"), "line 3: system.boundary must be p (periodic) or f (closed)"),
        (("p p f", "p f"), "a letter for each of the three axes"),
        (("p p f", "p p p"), "padding needs a closed side"),
        (("p p f", "p f p"), 'Set `boundary = "p f f"`'),
        (("padding = 1.0", "padding = 0.0"), "behind the wall"),
        (('0.7 }\nboundary = "p p f', '0.7, shape = "octahedron" }\nboundary = "f p f'), "needs xy and xz to be 0"),
        (("sigma = 1.0\ncutoff", "cutoff"), "type 1 has no sigma"),
        (("sigma = 1.0\ncutoff", "sigma = 1.0\nalpha = 1.0\ncutoff"), "alpha is no part of a 9-3 wall"),
        (('"12-6"\ncoefficients.1', '"12-6"\ncoefficients.B'), "no type 'B'"),
    ],
)
@pytest.mark.serial
def test_a_mistake_in_a_closed_case_is_named(folder, change, message):
    case = save(folder / "case.toml", edited(FILM, change))
    assert message in cli("run", case, "--out", folder / "out", expect=2).err


@pytest.mark.parametrize(("kind", "own"), [("pme", {"mesh": [12, 15, 36], "order": 5}), ("ewald", {})])
def test_a_case_gives_the_energy_that_python_gives(comm, folder, kind, own):
    coulomb = {"cutoff": 2.5, "accuracy": 1e-3, "alpha": 1.1, "dielectric": 2.0, "shift": True, "slab": 2.5, **own}
    wall = {"side": "zhi", "style": "morse", "epsilon": 2.0, "sigma": 1.0, "alpha": 1.5, "cutoff": 3.0}
    wall |= {"shift": False, "position": 6.9, "linear_below": 0.7}
    system = charged_chains(comm, SLAB, 1.0)
    hpccg.write(system, folder / "start.data")
    case = '[system]\nfile = "start.data"\nspecial = { lj = [0, 1, 1], coulomb = [0, 0.5, 1] }\n'
    for keys in ({"kind": kind} | coulomb, {"kind": "wall"} | wall):
        case += "[[force]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    case += '[[stage]]\nsteps = 1\ndt = 0.001\n[output]\nthermo = { file = "thermo.csv", every = 1 }\n'
    cli("run", save(folder / "case.toml", case), "--out", folder / "out")
    logged = np.genfromtxt(folder / "out" / "thermo.csv", delimiter=",", names=True)["potential"][0]
    method = {"pme": hpccg.PME, "ewald": hpccg.Ewald}[kind]
    assert logged == pytest.approx(forces_on(system, [method(**coulomb), Wall(**wall)])[0].potential, rel=1e-8)


@pytest.mark.parametrize(
    ("periodic", "options", "message"),
    [
        ((1, 1, 0), {}, "Add `slab = 3.0`"),
        ((1, 1, 1), {"slab": 3.0}, 'Set system.boundary = "p p f"'),
        ((0, 1, 1), {"slab": 3.0}, "only z is closed"),
        ((1, 1, 0), {"slab": 0.5}, "at least 1"),
        ((1, 1, 1), {"mesh": [16, 16]}, "each of the three axes"),
        ((1, 1, 1), {"order": 9}, "from 3 to 8"),
    ],
)
def test_a_mesh_that_does_not_suit_the_box_is_refused(comm, periodic, options, message):
    system = charged_chains(comm, hpccg.Box([6.0] * 3, periodic=periodic))
    with pytest.raises(hpccg.InputError, match=message):
        forces_on(system, [hpccg.PME(cutoff=2.5, **options)])
