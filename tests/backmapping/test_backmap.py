"""The whole way back: from a model and its sites to a case that runs."""

import numpy as np
import pytest

import hpccg
from hpccg.backmapping.atoms.relaxing import Relaxation
from hpccg.backmapping.atoms.rings import threaded_atoms
from hpccg.backmapping.writing import write_gro
from hpccg.case.case import Case
from hpccg.case.sources import simulation_of
from hpccg.cli.main import main
from hpccg.io.tables.ties_file import read_distances
from hpccg.parallel.comm import Comm
from hpccg.parallel.tables import take
from hpccg.system.units import units_named

from support.backmapping import SHAPE, are_cis, chiral_mapping, chiral_run, hands, library_in, placed, saved_model
from support.commands import save
from support.sites import tetrahedra, tetrahedron_forces

MELT = """
[system]
build = { kind = "chains", count = 30, length = 8, density = 0.85 }
special = { lj = [0, 1, 1] }
temperature = 1.0

[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }

[[force]]
kind = "fene"
coefficients.1 = { k = 30.0, r0 = 1.5, epsilon = 1.0, sigma = 1.0 }

[[stage]]
steps = 500
dt = 0.01
thermostat = { kind = "langevin", temperature = 1.0, tau = 0.5 }

[[stage]]
steps = 1600
dt = 0.01
thermostat = { kind = "langevin", temperature = 1.0, tau = 0.5 }

[coarsen]
mapping = { kind = "groups", size = 2 }
every = 40
dynamics.method = "none"
check.steps = 0
"""


def run_as_written(result, steps=20):
    """Returns the run of the case, after some steps of its stage."""
    case = Case(result.case, result.system.comm)
    simulation = simulation_of(case)
    simulation.dt, simulation.thermostat = case.stages[0].dt, case.stages[0].thermostat
    simulation.run(steps)
    return simulation


def gaps(mapping, atoms, sites):
    """In spacings."""
    vectors = mapping(atoms).gather("position")["position"] - sites.gather("position")["position"]
    return np.linalg.norm(sites.box.nearest_image(vectors), axis=1) / sites.spacing


@pytest.mark.serial
def test_the_commands_take_a_melt_to_sites_and_back(folder, capsys):
    (folder / "case.toml").write_text(MELT)
    assert main(["coarsen", str(folder / "case.toml"), "--out", str(folder)]) == 0
    sites = hpccg.read(folder / "model" / "system.data")
    hpccg.write(sites, folder / "sites.dump")  # which has no bonds
    words = ["backmap", str(folder / "model"), str(folder / "sites.dump"), "--steps", "400", "--out"]
    assert main([*words, str(folder / "atoms")]) == 0
    assert "potential energy of an atom, back-mapped" in capsys.readouterr().out
    distances = gaps(hpccg.GroupMapping(2), hpccg.read(folder / "atoms" / "system.data"), sites)
    assert np.sqrt(np.mean(distances**2)) < 0.1
    assert main([*words, str(folder / "atoms")]) == main([*words, str(folder / "model"), "--overwrite"]) == 2
    errors = capsys.readouterr().err
    assert "is there already" in errors and "holds a model" in errors


@pytest.mark.costly
def test_chiral_molecules_keep_their_hand_in_a_crowd(comm, folder):
    """The molecules are moved together, so that their rings are placed across each other."""
    run = chiral_run(comm)
    sites = saved_model(run, chiral_mapping(), folder / "model", steps=400)
    position = sites.gather("position")["position"].reshape(-1, 5, 3)
    arms = sites.box.nearest_image((position - position[:, :1]).reshape(-1, 3))
    sites.particles["position"] = (0.7 * position[:, 0].repeat(5, axis=0) + arms)[sites.particles["id"] - 1]
    sites.box = sites.box.scaled([0.7] * 3)
    result = hpccg.backmap(folder / "model", sites, folder / "atoms", steps=40)
    report, distances = result.report, gaps(chiral_mapping(), result.system, sites)
    assert report.rings == 27 and report.unlike == ["the density or the composition is another"]
    assert report.distance.largest / sites.spacing == pytest.approx(distances.max())
    assert report.distance.rms / sites.spacing == pytest.approx(np.sqrt(np.mean(distances**2)))
    assert report.distance.rms < 0.1 * sites.spacing
    atoms = run_as_written(result).system
    assert (hands(atoms) == hands(run.system)).all() and are_cis(atoms).all()


@pytest.mark.costly
@pytest.mark.parametrize("has_cores", [True, False])
def test_two_linked_rings_are_parted_by_the_soft_cores_or_else_drawn_again(comm, folder, monkeypatch, has_cores):
    if not has_cores:
        monkeypatch.setattr("hpccg.backmapping.atoms.relaxing.CORE", 0.0)
        monkeypatch.setattr("hpccg.backmapping.atoms.relaxing.RING_SIZES", ())
    run = chiral_run(comm)
    saved_model(run, hpccg.MoleculeMapping(), folder, steps=200)
    flat = SHAPE - SHAPE[:6].mean(axis=0)
    linked = np.concatenate([flat, flat @ [[-1, 0, 0], [0, 0, 1], [0, 1, 0]] + [-0.6, 0.05, 0.1]]) + 3.0
    pair = run.system.with_columns(take(dict(run.system.particles), run.system.particles["id"] <= 24))
    pair.particles.update(position=linked[pair.particles["id"] - 1], image=0 * pair.particles["image"])
    assembly, atoms = placed(folder, hpccg.MoleculeMapping()(pair))
    atoms.particles["position"] = linked[atoms.particles["id"] - 1]
    assert comm.any(len(threaded_atoms(atoms, assembly.rings)))
    relaxation = Relaxation(atoms, assembly, library_in(folder), run.forces, None)
    relaxation.minimise()
    position = atoms.gather("position")["position"]
    assert np.linalg.norm(position[:6, None] - position[12:18], axis=2).min() > 0.7  # linked rings come to 0.5
    assert has_cores or relaxation.redrawn


def test_the_relaxed_atoms_are_the_same_on_any_rank_count(comm, folder, monkeypatch):
    """A few steps of each kind, since rounding grows in a long run."""
    for name in ("SHAPING_STEPS", "MINIMISING_STEPS", "RAMP_STEPS"):
        monkeypatch.setattr(f"hpccg.backmapping.atoms.relaxing.{name}", 12)
    monkeypatch.setattr("hpccg.backmapping.atoms.relaxing.RING_SIZES", (0.95,))
    saved_model(chiral_run(comm), chiral_mapping(), folder, steps=200)

    def atoms(ranks, name):
        result = hpccg.backmap(folder, folder / "system.data", folder / name, steps=0, comm=ranks)
        return result.system.gather("position")["position"]

    np.testing.assert_allclose(atoms(comm, "spread"), comm.on_root(lambda: atoms(Comm(), "alone")), atol=1e-6)


@pytest.mark.costly
def test_a_solvent_is_left_out_and_said_to_be_but_unmapped_atoms_of_a_solute_come_back(comm, folder):
    run = chiral_run(comm, constraints=hpccg.Constraints(bonds={"1": 0.5}))
    particles = run.system.particles
    run.system.names = {"molecule_name": ["solute", "solvent"]}
    particles["molecule_name"] = (particles["molecule"] > 2).astype(np.int32)
    mapping = hpccg.GroupMapping(molecules={"solute": {"sites": [{"name": "P", "atoms": [1, 4, 7]}]}})
    sites = saved_model(run, mapping, folder / "model", steps=200)
    result = hpccg.backmap(folder / "model", sites, folder / "atoms", steps=10)
    assert result.system.size == 24 and result.report.fine is None
    assert "150 of type R" in result.report.warnings[0] and "not put back" in result.case.read_text()
    assert run_as_written(result).system.count_terms("bonds") == 24


@pytest.mark.costly
def test_massless_sites_held_distances_and_names_come_back_in_every_file(comm, folder):
    system = tetrahedra(comm, folder, tilt=(1.9, 0.0, 0.0))
    read_distances(save(folder / "held.txt", "repeat 27 every 12\n1 2 : 0.6\n"), system)
    particles = system.particles
    system.names = {"atom_name": [f"A{k}" for k in range(12)], "residue_name": ["TET"], "molecule_name": ["one", "two"]}
    particles.update(
        atom_name=(particles["id"] - 1) % 12, residue_name=0 * particles["id"], residue=particles["molecule"]
    )
    particles["molecule_name"] = (particles["molecule"] > 20).astype(np.int32)
    constraints, thermostat = hpccg.Constraints(distances=True), hpccg.Langevin(1.0, 0.2)
    run = hpccg.Simulation(system, tetrahedron_forces(), dt=0.002, thermostat=thermostat, constraints=constraints)
    sites = saved_model(run, hpccg.MoleculeMapping(), folder / "model", steps=200)
    result = hpccg.backmap(folder / "model", sites, folder / "atoms", steps=0)
    assert result.report.molecules == [("one", 20), ("two", 7)]
    expected = hpccg.Simulation(result.system.copy(), run.forces, constraints=constraints).thermo().potential
    assert run_as_written(result, steps=0).thermo().potential == pytest.approx(expected, rel=1e-8)
    atoms = result.system.copy()
    atoms.particles["velocity"] *= 0.01
    atoms.units = units_named("real")
    write_gro(atoms, folder / "conf.gro")
    again = hpccg.read(folder / "conf.gro")
    ours, theirs = (each.gather("position", "velocity", "residue") for each in (atoms, again))
    assert np.abs(atoms.box.nearest_image(theirs["position"] - ours["position"])).max() < 0.006
    np.testing.assert_allclose(theirs["velocity"], ours["velocity"], atol=1e-6)
    np.testing.assert_allclose(again.box.cell, atoms.box.cell, atol=1e-4)
    assert (theirs["residue"] == ours["residue"]).all()


@pytest.mark.serial
def test_sites_that_are_not_the_models_are_refused(comm, folder):
    sites = saved_model(chiral_run(comm), chiral_mapping(), folder / "model", steps=10, every=5)
    with pytest.raises(hpccg.InputError, match="the sites have the types C, D, E, R, X, Y, but the model's are P, Q"):
        hpccg.backmap(folder / "model", chiral_run(comm).system, folder / "atoms")
    sites.set_terms("bonds", sites.term_types["bonds"], sites.terms("bonds")[1:])
    with pytest.raises(hpccg.InputError, match="is none that the fine run had"):
        hpccg.backmap(folder / "model", sites, folder / "atoms")
    assert not (folder / "atoms").exists()
