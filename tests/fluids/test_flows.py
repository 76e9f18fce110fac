import json

import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.restarts import assert_same_however_run
from support.systems import ALONE, bead_spring, clusters, groot_warren, lj, melt, path_of, soft_fluid, tapered_friction


def test_a_tilted_box_has_the_forces_of_lammps_after_a_shear(comm, folder):
    simulation = hpccg.Simulation(
        melt(comm), bead_spring(), dt=0.004, flow=hpccg.Shear(0.6), thermostat=hpccg.Bussi(1.0, 0.1)
    )
    simulation.run(330)
    system = simulation.system
    assert system.box.tilt[0] / system.box.lengths[0] == pytest.approx(0.6 * 0.004 * 330 - 1)
    hpccg.write(system, folder / "in.data")
    script = (
        "atom_style bond\nspecial_bonds fene\nread_data in.data\ncomm_modify cutoff 2\npair_style lj/cut "
        "1.122462048309373\n"
        "pair_modify shift yes\npair_coeff 1 1 1 1\nbond_style fene\nbond_coeff 1 30 1.5 1 "
        f"1\n{THERMO}{DUMP_FORCES}run 0\n"
    )
    assert run_lammps(folder, script)[0, 1] == pytest.approx(simulation.thermo().potential, rel=1e-11)
    np.testing.assert_allclose(system.gather("force")["force"], dumped_forces(folder), atol=1e-8)


def test_free_particles_fly_straight_through_a_sliding_box(comm):
    system = soft_fluid(comm, density=1.0)
    start = np.hstack([system.gather(name)[name] for name in ("position", "velocity")])
    start[:, 3] += 0.9 * (start[:, 1] - 2.5)
    hpccg.Simulation(system, dt=0.05, flow=hpccg.Shear(0.9)).run(200)
    np.testing.assert_allclose(path_of(system)[:, :3], start[:, :3] + 10 * start[:, 3:], atol=1e-10)
    assert np.abs(system.gather("image")["image"][:, 1]).max() > 2


def test_friction_sees_no_seam_where_the_images_slide(comm):
    system = soft_fluid(comm)
    system.particles["velocity"][:] = 0.0
    friction = hpccg.PairFriction({"1-1": hpccg.FrictionTable([0, 1], [1e-9] * 2, [1e-9] * 2)}, temperature=0.0)
    hpccg.Simulation(system, [friction], dt=0.02, flow=hpccg.Shear(0.7)).run(55)
    found, box = system.gather("position", "force"), system.box
    d = box.nearest_image((found["position"][:, None] - found["position"]).reshape(-1, 3)).reshape(system.size, -1, 3)
    expected = -0.7 * (d[..., 1] * (np.linalg.norm(d, axis=2) < 1)).sum(axis=1)
    np.testing.assert_allclose(1e9 * found["force"][:, 0], expected, atol=1e-6)


RUNS = {
    "shear of dpd": lambda comm: (
        soft_fluid(comm),
        [groot_warren(), tapered_friction(0.0, 2.0)],
        {"flow": hpccg.Shear(1.5), "dt": 0.01},
    ),
    "shear of clusters": lambda comm: (
        clusters(comm),
        [lj()],
        {
            "flow": hpccg.Shear(-4.0),
            "dt": 0.002,
            "constraints": hpccg.Constraints(gyration=0.95),
            "thermostat": hpccg.NoseHoover(3.0, 0.2),
        },
    ),
    "poiseuille": lambda comm: (
        melt(comm),
        bead_spring(),
        {"flow": hpccg.Poiseuille(3.0), "dt": 0.004, "thermostat": hpccg.Langevin(1.0, 1.0)},
    ),
    "swap": lambda comm: (soft_fluid(comm), [groot_warren()], {"flow": hpccg.MomentumSwap(3, 8, 2), "dt": 0.01}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_flow_is_the_same_however_it_is_run(comm, folder, name):
    def script(ranks, checkpoint, interrupter):
        system, forces, options = RUNS[name](ranks)
        simulation = hpccg.Simulation(system, forces, checkpoint=checkpoint, **options)
        simulation.observe(interrupter)
        simulation.run(10)
        viscosity = simulation.observe(hpccg.FlowViscosity(4), 5)
        simulation.run(70)
        simulation.unobserve(viscosity)
        simulation.flow = None
        simulation.run(10)
        return np.append(path_of(system), viscosity.result()[0])

    assert_same_however_run(comm, folder, script, [9, 41, 79], 1e-7)


@pytest.mark.serial
@pytest.mark.long
def test_the_four_ways_to_a_viscosity_agree():
    found = []
    for flow in (None, hpccg.Shear(0.3), hpccg.Poiseuille(0.15), hpccg.MomentumSwap(10, 16)):
        forces = [groot_warren(), tapered_friction(0.0, 4.5)]
        simulation = hpccg.Simulation(soft_fluid(ALONE, (4.0, 12.0, 4.0)), forces, dt=0.01, flow=flow)
        simulation.run(2000)
        observer = simulation.observe(hpccg.FlowViscosity() if flow else hpccg.StressCorrelation(25), 6)
        simulation.run(9000)
        found.append(observer.result() if flow else observer.viscosity())
    values, errors = np.array(found).T
    mean = np.average(values, weights=errors**-2.0)
    assert (errors < 0.12 * mean).all() and (np.abs(values - mean) < 3.5 * errors).all()


CASE = """[system]
build = { kind = "lattice", lattice = "fcc", cells = 4, density = 3.0 }
temperature = 1.0

[[force]]
kind = "dpd"
cutoff = 1.0
temperature = 1.0
coefficients.1-1 = { a = 25.0, gamma = 4.5 }

[[stage]]
steps = 20
dt = 0.01

[[stage]]
steps = 200
dt = 0.01
flow = { kind = "shear", rate = 0.5, file = "viscosity.json", every = 10 }

[output]
trajectory = { file = "run.h5md", every = 110 }
"""


def test_a_case_writes_the_viscosity_and_the_tilt_of_its_shear(comm, folder):
    cli("run", save(folder / "case.toml", CASE), "--out", folder)
    found = json.loads((folder / "viscosity.json").read_text())
    assert found["viscosity"] > 0 and np.polyfit(found["y"], found["velocity"], 1)[0] == pytest.approx(0.5, abs=0.1)
    boxes = [frame.box for frame in hpccg.Trajectory(folder / "run.h5md", comm=comm)]
    assert [box.tilt[0] / box.lengths[0] % 1 for box in boxes[:2]] == pytest.approx([0.0, 0.45])


SHEAR = 'kind = "shear", rate = 0.5, file = "viscosity.json", every = 10'


@pytest.mark.parametrize("key, sample_every", [("", 5), (", sample_every = 20", 20)])
def test_a_case_swaps_and_samples_at_intervals_of_their_own(comm, folder, key, sample_every):
    swap = f'kind = "momentum-swap", every = 5, slabs = 4, file = "viscosity.json"{key}'
    cli("run", save(folder / "case.toml", CASE.replace(SHEAR, swap)), "--out", folder)
    system = hpccg.build_lattice("fcc", 4, 3.0, comm=comm)
    system.draw_velocities(1.0)
    force = hpccg.DPD({"1-1": {"a": 25.0, "gamma": 4.5}}, cutoff=1.0, temperature=1.0)
    simulation = hpccg.Simulation(system, [force], dt=0.01)
    simulation.run(20)
    simulation.flow = hpccg.MomentumSwap(5, 4)
    viscosity = simulation.observe(hpccg.FlowViscosity(), sample_every)
    simulation.run(200)
    assert json.loads((folder / "viscosity.json").read_text())["viscosity"] == pytest.approx(viscosity.result()[0])


@pytest.mark.parametrize("slabs", [4, 6, 20])
def test_a_swap_takes_its_slope_between_the_driven_slabs(comm, slabs):
    y = (np.arange(120) + 0.5) / 10
    system = hpccg.System.from_arrays(hpccg.Box([2.0, 12.0, 3.0]), np.column_stack([0 * y, y, 0 * y]), comm=comm)
    system.set_masses({"1": 1.0})
    height, width = system.particles["position"][:, 1], 12.0 / slabs
    lower_half = 0.25 * (np.maximum(height % 6, width) - 3 - width / 2)  # flat in the slab that is driven
    system.particles["velocity"] = np.outer(np.where(height < 6, lower_half, -lower_half), [1.0, 0.0, 0.0])
    system.flow, viscosity = hpccg.MomentumSwap(1, slabs), hpccg.FlowViscosity()
    for system.time in np.arange(4.0):
        system.swapped = 9.0 * system.time
        viscosity.observe(system)
    assert viscosity.result()[0] == pytest.approx(9.0 / (2 * 6.0 * 0.25))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("rate = 0.5", "rate = 0", "rate must not be 0"),
        ("rate = 0.5", "acceleration = 0.5", "unknown key stage[2].flow.acceleration"),
        (", every = 10 }", " }", "flow.every is missing"),
        (SHEAR, 'kind = "momentum-swap", slabs = 4', "flow.every is missing"),
        (SHEAR, 'kind = "momentum-swap", every = 5, sample_every = 10', "flow.file is missing"),
        ("[system]", '[system]\nboundary = "p f p"', "periodic along y"),
        ("gamma = 4.5", "gamma = -1", "gamma must be 0 or greater"),
    ],
)
def test_a_bad_flow_is_refused(folder, old, new, complaint):
    assert complaint in cli("run", save(folder / "case.toml", CASE.replace(old, new)), "--out", folder, expect=2).err
