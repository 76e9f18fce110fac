"""What `coarsen` and `map` make of a mapping: its table, its report, its names, and constraints between its sites."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hpccg
from hpccg.states.state import State

from support.cases import MELT, edited, report_in
from support.commands import cli, save
from support.molecules import METHANOL, WATER, chain, members_of, system_of, with_hydrogens
from support.restarts import assert_same_however_run

RIGID_TRIMERS = """seed = 2
[system]
build = { kind = "chains", count = 60, length = 3, density = 0.3 }
temperature = 1.0
[constraints]
bonds = { 1 = 0.97 }
[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }
[[stage]]
steps = 400
dt = 0.004
thermostat = { kind = "langevin", temperature = 1.0, tau = 0.5 }
[coarsen]
every = 10
mapping = { kind = "groups", size = 1, angles = false }
dynamics = { method = "none" }
check = { steps = 0 }
"""


def write_frames(comm, path, molecules, count=4):
    """Unrelated frames of these molecules, with all their names. Gives the first."""
    writer = hpccg.TrajectoryWriter(path)
    for step in range(count):
        frame = system_of(comm, molecules, seed=step)
        frame.step = step
        writer.observe(frame)
    writer.pause()
    return system_of(comm, molecules)


def trajectory_case(folder, mapping):
    keys = 'trajectory = "fine.h5md"\ntemperature = 300.0\ncheck = { steps = 0 }\nforces = { spacing = 2.0 }\n'
    return save(folder / "case.toml", f'units = "real"\n[coarsen]\n{keys}{mapping}')


@pytest.mark.serial
def test_a_dry_run_prints_the_sites_and_the_plan_and_writes_nothing(folder):
    case = save(folder / "case.toml", edited(MELT, ("size = 2", 'sites = [{ name = "A", atoms = [1, 2, 3, 4] }]')))
    printed = cli("coarsen", case, "--out", folder / "out", "--dry-run").out
    assert re.search(r"A +40 +4 +- +4 x type 1\n +left out: 80 of 240 atoms", printed)
    assert "sample stage 2: 240 steps" in printed and "Estimated cost: 0:00:" in printed
    assert [path.name for path in folder.iterdir()] == ["case.toml"]


def test_the_mapping_that_auto_writes_out_gives_the_same_sites(comm, folder):
    system = write_frames(comm, folder / "fine.h5md", [with_hydrogens(chain("C" * 7)), METHANOL, WATER] * 2)
    printed = cli("map", trajectory_case(folder, 'mapping = { kind = "auto", size = 2 }'), "--out", folder).err
    assert "The mapping makes 10 sites of 64 particles" in printed
    keys = tomllib.loads((folder / "auto-mapping.toml").read_text())["coarsen"]["mapping"]
    assert keys.pop("kind") == "groups"
    chosen, listed = hpccg.AutoMapping(2), hpccg.GroupMapping(**keys)
    assert members_of(listed, system) == members_of(chosen, system)
    assert listed(system).gather("type")["type"].tolist() == chosen(system).gather("type")["type"].tolist()


@pytest.mark.costly
@pytest.mark.draws
def test_names_reach_the_report_and_the_model_and_the_files_keep_their_numbers(comm, folder):
    odd = replace(WATER, name="<b>$x&")
    write_frames(comm, folder / "fine.h5md", [METHANOL, odd] * 60)
    cli("coarsen", trajectory_case(folder, 'mapping = { kind = "molecule" }'), "--out", folder)
    page = (folder / "report.html").read_text()
    assert "OW, HW1, HW2 of &lt;b&gt;$x&amp;" in page and "<b>" not in page
    assert "<h2>The atoms of each molecule, coloured by site</h2>" in page
    assert report_in(folder)["site_types"]["1"]["mass"] == [pytest.approx(32.042)]
    names = hpccg.Model.load(folder / "model", comm=comm).site_names
    assert (names["1"].molecules, names["2"].atoms) == (["MeOH"], ["HW1", "HW2", "OW"])
    assert "# Atom type 2 is the site 2: HW1, HW2, OW of <b>$x&.\n" in (folder / "model" / "in.lammps").read_text()
    assert (folder / "model" / "pair-1-2.table").exists()


def trimers(comm, is_rigid=True, **options):
    def build():
        system = hpccg.build_chains(60, 3, 0.3, comm=comm)
        hpccg.push_off(system, 0.97)
        system.draw_velocities(1.0)
        return system

    forces = [hpccg.WCA({"1-1": {"epsilon": 1.0, "sigma": 1.0}})]
    if is_rigid:
        options["constraints"] = hpccg.Constraints({"1": 0.97})
    else:
        forces.append(hpccg.HarmonicBond({"1": {"k": 1200.0, "r0": 0.97}}))  # it varies by 2%, as a covalent bond does
    return hpccg.Simulation(build, forces, dt=0.004, thermostat=hpccg.Langevin(1.0, 0.5), comm=comm, **options)


@pytest.mark.parametrize("has_bonds", [True, False])
@pytest.mark.parametrize("is_rigid", [True, False])
def test_constraints_between_sites_are_found_from_the_frames_alone(comm, folder, is_rigid, has_bonds):
    simulation = trimers(comm, is_rigid)
    simulation.run(50)
    simulation.observe(hpccg.TrajectoryWriter(folder / "fine.h5md", precision="single"), every=11)
    simulation.run(80)
    system = simulation.system if has_bonds else simulation.system.copy(["mass", "molecule"])
    frames = hpccg.Trajectory(folder / "fine.h5md", system=system)
    listed = [{"name": "A", "atoms": [1, 2]}, {"name": "B", "atoms": [3]}]
    assert State(frames, hpccg.GroupMapping(sites=listed)).parted.between_sites == 60 * is_rigid
    assert State(frames, hpccg.MoleculeMapping()).parted.between_sites == 0
    if has_bonds:
        state = State(frames, hpccg.AutoMapping(1), temperature=1.0)
        assert state.outline().size == (60 if is_rigid else 180)
    if is_rigid:
        with pytest.raises(hpccg.InputError, match="do not show the temperature"):
            State(frames, hpccg.GroupMapping(sites=listed)).outline()


def test_force_matching_is_refused_where_constraints_join_sites(folder):
    case = save(folder / "case.toml", RIGID_TRIMERS + 'forces = { method = "force-matching" }')
    assert "120 constraints join different sites" in cli("coarsen", case, "--out", folder, expect=2).err


@pytest.mark.serial
def test_a_case_that_names_no_fit_then_gets_one_that_needs_no_forces(folder):
    printed = cli("coarsen", save(folder / "case.toml", RIGID_TRIMERS), "--dry-run").out
    assert "fit the forces by relative entropy" in printed


@pytest.mark.parametrize("fit", [hpccg.RelativeEntropy, hpccg.BoltzmannInversion])
@pytest.mark.costly
def test_a_rigid_bond_between_sites_becomes_a_spring_that_leaves_a_time_step(comm, folder, fit):
    check = hpccg.Check(steps=0)
    made = hpccg.coarse_grain(
        trimers(comm), hpccg.GroupMapping(1), fit(2.0, iterations=0), steps=400, every=10, check=check, out=folder
    )
    table = made.model.terms["bonds"]["1"]
    weights = table.r**2 * np.exp(table.energy.min() - table.energy)
    mean = np.average(table.r, weights=weights)
    assert mean == pytest.approx(0.97, rel=0.003)
    assert np.average((table.r - mean) ** 2, weights=weights) ** 0.5 == pytest.approx(0.03 * 0.97, rel=0.05)
    assert made.dt > 0.003
    assert ["constraints hold the bond 1 at 0.97" in each for each in made.report["warnings"]].count(True) == 1


@pytest.mark.serial
def test_a_rigid_angle_is_widened_too(comm, folder):
    rng, writer = np.random.default_rng(0), hpccg.TrajectoryWriter(folder / "fine.h5md")
    shape = np.array([[0, 0, 0], [1, 0, 0], [np.cos(np.radians(104.5)), np.sin(np.radians(104.5)), 0]])
    frame = system_of(comm, [WATER] * 200)
    for frame.step in range(4):
        turns = Rotation.from_quat(rng.normal(size=(200, 4))).as_matrix()
        frame.particles["position"] = (rng.uniform(0, 30, (200, 1, 3)) + shape @ turns).reshape(-1, 3)
        writer.observe(frame)
    writer.pause()
    frames, mapping = hpccg.Trajectory(folder / "fine.h5md"), hpccg.GroupMapping(1, angles=True)
    fit, check = hpccg.BoltzmannInversion(10.0, 1.0, iterations=0), hpccg.Check(steps=0)
    model = hpccg.coarse_grain(frames, mapping, fit, temperature=300.0, check=check, out=folder).model
    table = model.terms["angles"]["1"]
    weights = np.sin(np.radians(table.r)) * np.exp(-table.energy / (300.0 * frame.units.boltzmann))
    mean = np.average(table.r, weights=weights)
    assert mean == pytest.approx(104.5, abs=0.3)
    assert np.average((table.r - mean) ** 2, weights=weights) ** 0.5 == pytest.approx(5.0, rel=0.05)


@pytest.mark.serial
def test_several_states_with_constraints_take_their_temperatures_from_their_thermostats(folder):
    save(folder / "cold.toml", RIGID_TRIMERS)
    save(folder / "hot.toml", RIGID_TRIMERS.replace("temperature = 1.0", "temperature = 1.2"))
    keys = 'states = ["cold.toml", "hot.toml"]\nforces = { method = "relative-entropy", iterations = 0 }\n'
    printed = cli("coarsen", save(folder / "both.toml", f"[coarsen]\n{keys}check = {{ steps = 0 }}"), "--out", folder)
    assert printed.err.count("State hot. The mapping makes 180 sites") == 1
    assert "constraints hold the bond 1" in printed.err


def test_a_fit_of_rigid_bonds_is_the_same_on_any_ranks_and_after_a_restart(comm, folder):
    def script(ranks, checkpoint, interrupter):
        simulation = trimers(ranks, checkpoint=checkpoint)
        simulation.observe(interrupter, 10)
        fit, check = hpccg.BoltzmannInversion(2.0, iterations=0), hpccg.Check(steps=0)
        made = hpccg.coarse_grain(
            simulation, hpccg.GroupMapping(1), fit, steps=100, every=5, check=check, out=checkpoint.path.parent
        )
        return np.concatenate([made.model.terms["bonds"]["1"].force, made.model.pairs["1", "1"].force])

    assert_same_however_run(comm, folder, script, [50])
