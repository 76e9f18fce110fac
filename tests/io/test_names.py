"""The names of atoms, residues and molecules, from each format that has them and through all that copies a system."""

import shutil
import subprocess

import numpy as np
import pytest

import hpccg
from hpccg.states.state import State

from support.commands import save
from support.lammps import run_lammps
from support.systems import lj

# A molecule of two residues, and a water.
ATOMS = [(7, "ALA", "N"), (7, "ALA", "CA"), (8, "GLY", "N"), (9, "SOL", "OW")]
EXPECTED = {
    "residue": [7, 7, 8, 9],
    "residue_name": ["ALA", "ALA", "GLY", "SOL"],
    "atom_name": ["N", "CA", "N", "OW"],
    "molecule_name": ["Pep", "Pep", "Pep", "Water"],
}
IN_GRO = {name: values for name, values in EXPECTED.items() if name != "molecule_name"}


def gro(atoms=ATOMS):
    rows = [
        f"{number:5}{residue:<5}{name:>5}{k + 1:5}{0.15 * k:8.3f}{1:8.3f}{1:8.3f}\n"
        for k, (number, residue, name) in enumerate(atoms)
    ]
    return f"title\n{len(atoms)}\n{''.join(rows)}   3.0 3.0 3.0\n"


def pdb():
    rows = [
        f"ATOM  {k + 1:5} {name:<4} {residue} A{number:4}    {1.5 * k:8.3f}{10:8.3f}{10:8.3f}  1.00  0.00\n"
        for k, (number, residue, name) in enumerate(ATOMS)
    ]
    return f"CRYST1   30.000   30.000   30.000  90.00  90.00  90.00 P 1           1\n{''.join(rows)}END\n"


def named(comm):
    return hpccg.System.from_arrays(
        hpccg.Box([8.0] * 3),
        [[1.1 * k, 1, 1] for k in range(4)],
        molecule=[1, 1, 1, 2],
        residue=EXPECTED["residue"],
        atom_names=EXPECTED["atom_name"],
        residue_names=EXPECTED["residue_name"],
        molecule_names=EXPECTED["molecule_name"],
        comm=comm,
    )


def labels(system):
    found = {column: [names[k] for k in system.gather(column)[column]] for column, names in system.names.items()}
    if "residue" in system.particles:
        found["residue"] = system.gather("residue")["residue"].tolist()
    return found


@pytest.mark.parametrize("name", ["a.gro", pytest.param("a.pdb", marks=pytest.mark.serial)])
def test_a_file_of_residues_gives_its_names_and_says_that_it_has_no_molecules(folder, name, messages):
    system = hpccg.read(save(folder / name, gro() if name == "a.gro" else pdb()))
    assert labels(system) == IN_GRO
    assert system.particles["atom_name"].dtype == np.int32 and system.particles["residue"].dtype == np.int64
    assert "each residue (ALA, GLY) is taken for a molecule" in messages()


def test_waters_are_molecules_with_no_warning_and_their_numbers_go_on_past_99999(folder, messages):
    system = hpccg.read(save(folder / "a.gro", gro([(number, "SOL", "OW") for number in (99999, 99999, 0, 1)])))
    assert labels(system)["residue"] == [99999, 99999, 100000, 100001]
    assert system.gather("molecule")["molecule"].tolist() == [1, 1, 2, 3] and "residue" not in messages()


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS is not installed")
def test_a_tpr_file_keeps_molecules_and_residues_apart(folder, messages):
    save(
        folder / "topol.top",
        "[defaults]\n1 2\n[atomtypes]\nC 12.0 0 A 0.3 0.4\n"
        "[moleculetype]\nPep 1\n[atoms]\n1 C 1 ALA N 1 0\n2 C 1 ALA CA 1 0\n3 C 2 GLY N 1 0\n"
        "[moleculetype]\nWater 1\n[atoms]\n1 C 1 SOL OW 1 0\n[system]\nM\n[molecules]\nPep 1\nWater 1\n",
    )
    save(folder / "grompp.mdp", "verlet-buffer-tolerance = -1\n")
    save(folder / "conf.gro", gro())
    subprocess.run(["gmx", "grompp", "-maxwarn", "9"], cwd=folder, check=True, capture_output=True)
    system = hpccg.read(folder / "topol.tpr")
    assert labels(system) == EXPECTED | {"residue": [1, 1, 2, 3]}
    frame = next(iter(hpccg.Trajectory(folder / "conf.gro", system=system)))
    assert frame.gather("molecule")["molecule"].tolist() == [1, 1, 1, 2] and "residue" not in messages()


@pytest.mark.parametrize("suffix", ["h5md", "xyz", "dump", "data"])
def test_names_come_back_from_a_written_file(comm, folder, suffix):
    hpccg.write(named(comm), folder / f"a.{suffix}")
    expected = {"atom_name": EXPECTED["atom_name"]} if suffix == "dump" else EXPECTED
    assert labels(hpccg.read(folder / f"a.{suffix}")) == expected


def test_an_atom_of_a_data_file_that_has_lost_its_names_is_refused(comm, folder):
    hpccg.write(named(comm), folder / "a.data")
    text = (folder / "a.data").read_text().replace("# 8 N GLY Pep", "")
    with pytest.raises(hpccg.InputError, match=r"line \d+: the atom lacks its comment"):
        hpccg.read(save(folder / "a.data", text))


@pytest.mark.serial
def test_lammps_reads_a_data_file_with_names(comm, folder):
    system = named(comm)
    system.set_masses({"1": 1.0})
    hpccg.write(system, folder / "a.data")
    run_lammps(folder, "atom_style molecular\nread_data a.data\nwrite_data again.data\nrun 0\n")
    again = hpccg.read(folder / "again.data")
    np.testing.assert_array_equal(again.gather("position")["position"], system.gather("position")["position"])


def test_a_saved_model_keeps_the_names_of_its_sites(comm, folder):
    hpccg.write(named(comm), folder / "a.h5md")
    state = State(hpccg.Trajectory(folder / "a.h5md"), hpccg.IdentityMapping(), temperature=1.0)
    model = hpccg.Model(known=[lj()])
    model.sites = state.starting_frame(state.first_frame(), seed=1)
    model.save(folder / "model")
    assert labels(hpccg.Model.load(folder / "model").sites) == EXPECTED


def test_names_last_through_a_run_and_its_checkpoint(comm, folder):
    path = folder / "state.h5"
    hpccg.Simulation(named(comm), [lj()], dt=0.001, checkpoint=hpccg.Checkpoint(path)).run(2)
    again = hpccg.Simulation(named(comm), [lj()], dt=0.001, checkpoint=hpccg.Checkpoint(path, restart=True))
    assert again.system.step == 2 and labels(again.system) == labels(hpccg.read(path)) == EXPECTED


def test_a_system_gives_its_names_to_copies_and_to_a_trajectory(comm, folder):
    system = named(comm)
    assert labels(system.copy()) == EXPECTED and system.copy([]).names == {}
    hpccg.write(system.copy([]), folder / "bare.dump")
    assert labels(next(iter(hpccg.Trajectory(folder / "bare.dump", system=system)))) == EXPECTED


def test_tiled_and_packed_copies_keep_their_names_and_get_residues_of_their_own(comm):
    twice = {column: values * 2 for column, values in EXPECTED.items()}
    assert labels(hpccg.replicate(named(comm), [2, 1, 1])) == twice | {"residue": [7, 7, 8, 9, 16, 16, 17, 18]}
    nameless = hpccg.System.from_arrays(hpccg.Box([8.0] * 3), [[0, 0, 0]], types=["Ar"], comm=comm)
    packed = labels(hpccg.build_molecules([named(comm), nameless], [2, 1], 0.01))
    assert packed["atom_name"] == [*twice["atom_name"], "Ar"] and packed["residue"] == [1, 1, 2, 3, 4, 4, 5, 6, 7]
