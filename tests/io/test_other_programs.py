"""Files that MDAnalysis, GROMACS, HOOMD and LAMMPS write, and models in their layouts."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.lammps import THERMO, run_lammps
from support.systems import ALONE, UNIT, bead_spring, jittered, liquid, lj, melt

POSITIONS = np.random.default_rng(0).uniform(0, 20, (4, 30, 3))
CELL = [[20.0, 0, 0], [0, 24.0, 0], [11.0, 0, 11 * 3**0.5]]


def written(folder, suffix):
    """Four frames of ten molecules in a triclinic box."""
    path = folder / f"run.{suffix}"
    if suffix == "gsd":
        from gsd import hoomd

        with hoomd.open(str(path), "w") as file:
            for k, position in enumerate(POSITIONS):
                frame = hoomd.Frame()
                frame.configuration.step, frame.configuration.box = k, [20, 24, 11 * 3**0.5, 0, 3**-0.5, 0]
                frame.particles.N, frame.particles.position = 30, position
                file.append(frame)
        return path
    import MDAnalysis

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        universe = MDAnalysis.Universe.empty(30, 10, atom_resindex=np.arange(30) // 3, trajectory=True)
        universe.add_TopologyAttr("name", ["OW", "HW1", "HW2"] * 10)
        universe.add_TopologyAttr("resid", np.arange(10) + 1)
        universe.dimensions, text = [20, 24, 22, 90, 60, 90], ""
        with MDAnalysis.Writer(str(path), 30, **({} if suffix == "gro" else {"multiframe": True})) as writer:
            for k, universe.atoms.positions in enumerate(POSITIONS):
                universe.trajectory.ts.frame = k
                writer.write(universe.atoms)
                text += path.read_text() if suffix == "gro" else ""
    return save(path, text) if text else path


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["gro", "pdb", "xtc", "dcd", "trr", "gsd"])
def test_each_format_comes_in_angstrom_and_leaves_nothing_beside_it(folder, suffix):
    path = written(folder, suffix)
    for frame, position in zip(hpccg.Trajectory(path, units="real"), POSITIONS, strict=True):
        np.testing.assert_allclose(frame.gather("position")["position"], position, atol=0.006)
        np.testing.assert_allclose(frame.box.cell, CELL, atol=1e-3)
    if suffix in ("gro", "pdb"):
        assert frame.types == ["HW1", "HW2", "OW"] and frame.gather("molecule")["molecule"].tolist() == list(
            np.arange(30) // 3 + 1
        )
    assert list(folder.iterdir()) == [path]


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["gro", "xtc", "dcd", "trr"])
def test_a_cut_last_frame_is_dropped_with_a_warning(folder, suffix, messages):
    path = written(folder, suffix)
    assert len(list(hpccg.Trajectory(save(path, path.read_bytes()[:-70])))) == 3 and "was dropped" in messages()


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["gro", "trr", "xyz", "dump", "data", "h5md", "table", "pdb", "xtc", "dcd", "gsd"])
def test_seeded_damage_gives_frames_or_an_error_that_names_the_file(folder, suffix):
    path, rng = folder / f"run.{suffix}", np.random.default_rng(1)
    if suffix == "table":
        hpccg.write_table(hpccg.Table([1, 2, 3], [3, 1, 0], [2, 1, 0]), path, "A")
    elif suffix in ("xyz", "dump", "data", "h5md"):
        hpccg.write(melt(ALONE, 12, 3), path)
    else:
        written(folder, suffix)
    whole = path.read_bytes()
    for _ in range(4 if suffix in ("pdb", "xtc", "dcd", "gsd") else 200):  # those four start a process each time
        at, alphabet = int(len(whole) * rng.uniform() ** 2), range(256) if rng.integers(2) else list(b"0-9.e \n")
        noise = bytes(rng.choice(alphabet, rng.integers(1, 4)).tolist())
        path.write_bytes(whole[:at] + noise + whole[at + rng.choice([len(noise), len(noise), 0, 10**6]) :])
        try:
            hpccg.read_table(path) if suffix == "table" else list(hpccg.Trajectory(path))
        except hpccg.InputError as error:
            assert path.name in str(error)


TOPOLOGY = """[defaults]
1 2
[atomtypes]
C 12.0 0 A 0.3 0.4
O 16.0 0 A 0.3 0.4
[moleculetype]
M 1
[atoms]
1 O 1 M OW 1 -0.5
2 C 1 M HW1 1 0.25
3 C 1 M HW2 1 0.25
[bonds]
1 2 1 0.1 10
1 3 1 0.1 10
[system]
M
[molecules]
M 10
"""


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS is not installed")
def test_a_tpr_file_gives_a_trajectory_its_topology(folder):
    save(folder / "topol.top", TOPOLOGY)
    save(folder / "grompp.mdp", "rcoulomb = 0.5\nrvdw = 0.5\nverlet-buffer-tolerance = -1\nrlist = 0.5\n")
    subprocess.run(
        ["gmx", "grompp", "-c", written(folder, "gro"), "-maxwarn", "9"], cwd=folder, check=True, capture_output=True
    )
    system = hpccg.read(folder / "topol.tpr")
    np.testing.assert_allclose(system.gather("position")["position"], POSITIONS[0], atol=0.006)
    np.testing.assert_allclose(system.box.cell[2] + [20, 0, 0], CELL[2], atol=1e-3)  # grompp takes the shortest tilt
    frame = next(iter(hpccg.Trajectory(written(folder, "xtc"), system=system)))
    assert frame.term_types == {"bonds": ["C_O"]} and frame.count_terms("bonds") == 20
    assert [frame.gather(name)[name][0] for name in ("mass", "charge", "molecule")] == [16.0, -0.5, 1]


def dump(steps, units=""):
    head = (
        "ITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n0 9\n0 9\n0 9\nITEM: ATOMS id x y z vx vy vz fx fy fz\n"
    )
    return f"ITEM: UNITS\n{units}\n" * bool(units) + "".join(
        f"ITEM: TIMESTEP\n{step}\n{head}1 1 2 3 1 1 1 1 1 1\n" for step in steps
    )


def test_files_in_sequence_count_a_repeated_frame_once_and_go_on_past_a_cut_one(folder, messages):
    for name, text in (
        ("1", dump([0, 10, 20, 30, 40])[:-9]),
        ("2", dump([20, 30, 40, 50])),
        ("10", dump([50, 60, 60, 70])),
    ):
        save(folder / f"run.{name}.dump", text)
    assert [frame.step for frame in hpccg.Trajectory(folder / "run.*.dump")] == list(range(0, 71, 10))
    assert [frame.step for frame in hpccg.Trajectory(folder / "run.*.dump", start=1, stop=7, stride=2)] == [10, 30, 50]
    assert [frame.step for frame in hpccg.Trajectory([folder / "run.2.dump"] * 2)] == [20, 30, 40, 50] * 2
    cli(
        "map",
        save(folder / "case.toml", '[coarsen]\ntrajectory = "run.*.dump"\nmapping = { kind = "identity" }\n'),
        "--out",
        folder,
    )
    assert cli("info", folder / "mapped.h5md", "--json").json()["frames"] == 8 and "4 frames had steps" in messages()


@pytest.mark.parametrize(
    ("said", "stated", "expected"),
    [
        ("metal", None, (1, 1e-3, 23.06055)),
        ("", "gromacs", (10, 0.01, 1 / 41.84)),
        ("", "ase", (1, 0.0982269, 23.06055)),
        ("", None, (1, 1, 1)),
    ],
)
def test_units_are_converted_where_they_are_said_and_never_guessed(folder, said, stated, expected):
    path = save(folder / "one.dump", dump([0], said))
    columns = hpccg.read(path, units="real", file_units=stated).gather("position", "velocity", "force")
    assert [columns[name][0, 0] for name in ("position", "velocity", "force")] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(hpccg.InputError, match="says its own units" if said else 'Set units = "real"'):
        hpccg.read(path, units="lj", file_units="gromacs")


@pytest.mark.parametrize(("spacing", "points"), [("r", 2000), ("rsq", 2000), ("bitmap", 12)])
def test_tables_that_lammps_writes_in_any_spacing_and_in_metal_units(folder, spacing, points):
    box = (
        "units metal\nregion b block 0 9 0 9 0 9\ncreate_box 1 b\nmass 1 1\npair_style lj/cut 4.1\npair_coeff 1 1 1 1\n"
    )
    run_lammps(folder, f"{box}pair_write 1 1 {points} {spacing} 0.9 4.0 lj.table LJ\nrun 0\n")
    r = np.linspace(1.0, 3.9, 20)
    table = hpccg.read_table(folder / "lj.table", units="real")
    np.testing.assert_allclose(table(r)[0] / 23.060548, 4 * (r**-12 - r**-6), atol=1e-5)
    with pytest.raises(hpccg.InputError, match="is in metal units"):
        hpccg.read_table(folder / "lj.table", units="lj")


def assert_lammps_agrees(model, tolerance=1e-5):
    ours = cli("energy", model / "case.toml", "--json").json()
    theirs = run_lammps(model, (model / "in.lammps").read_text().rpartition("run ")[0] + f"{THERMO}run 20\n")
    assert (
        theirs[0, 1] == pytest.approx(ours["potential"], rel=tolerance)
        and "LEFT OUT" not in (model / "in.lammps").read_text()
    )


@pytest.mark.costly
def test_known_forces_are_in_the_tables_that_lammps_gets(comm, folder):
    simulation = hpccg.Simulation(melt(comm), bead_spring(), dt=0.005, thermostat=hpccg.Langevin(1.0, 1.0))
    known = [
        hpccg.LennardJones({"1-1": UNIT | {"epsilon": 0.3}}, cutoff=2.0, force_shift=True),
        hpccg.HarmonicBond({"1": {"k": 50, "r0": 1.0}}),
    ]
    fit = hpccg.ForceMatching(2.0, 0.05, subtract=known)
    hpccg.coarse_grain(simulation, hpccg.IdentityMapping(), fit, steps=300, check=hpccg.Check(0), out=folder)
    assert_lammps_agrees(folder / "model")


def test_lammps_runs_a_three_body_model(comm, folder):
    shape = {"gamma": 1.2, "cutoff": 1.8}
    forces = [lj(), hpccg.ThreeBody({"1": shape | {"strength": 5.0}})]
    simulation = hpccg.Simulation(liquid(comm), forces, dt=0.004, thermostat=hpccg.Langevin(2.0, 1.0))
    fit = hpccg.ForceMatching(2.5, 0.05, three_body=shape)
    hpccg.coarse_grain(simulation, hpccg.IdentityMapping(), fit, steps=200, check=hpccg.Check(0), out=folder)
    assert_lammps_agrees(folder / "model")


def test_pair_tables_come_in_the_layouts_of_votca_and_gromacs(comm, folder):
    system = hpccg.build_lattice("fcc", 4, 0.02, units="real", comm=comm)
    system.set_masses({"1": 40.0})
    argon = hpccg.LennardJones({"1-1": {"epsilon": 0.238, "sigma": 3.4}}, cutoff=9.0, force_shift=True)
    simulation = hpccg.Simulation(system, [argon], dt=10.0, thermostat=hpccg.Langevin(200.0, 200.0))
    made = hpccg.coarse_grain(
        simulation, hpccg.IdentityMapping(), hpccg.ForceMatching(9.0, 0.1), steps=300, check=hpccg.Check(0), out=folder
    )
    r, energy = np.loadtxt(folder / "model" / "votca" / "1-1.pot", usecols=(0, 1)).T
    rows = np.loadtxt(folder / "model" / "gromacs" / "table_1_1.xvg")
    exact = made.model.pairs["1", "1"](4.0)
    assert (r[200], energy[200]) == pytest.approx((0.4, 4.184 * exact[0])) and r[[0, -1]].tolist() == [0, 0.9]
    assert (
        rows[200].tolist() == pytest.approx([0.4, 0, 0, 0, 0, 4.184 * exact[0], 41.84 * exact[1]]) and rows[-1, 0] > 1.9
    )


@pytest.mark.parametrize("names", [["<script>alert(1)</script>", "=1+1"], ["$\\x${a}", "é;'\"&"], ["../up", "a-b"]])
@pytest.mark.costly
@pytest.mark.draws
def test_names_from_a_file_stay_text(comm, folder, names):
    position = jittered([6.0] * 3)
    system = hpccg.System.from_arrays(hpccg.Box([6.0] * 3), position, types=np.resize(names, len(position)), comm=comm)
    forces = [hpccg.LennardJones({(name, name): UNIT for name in names}, cutoff=2.5)]
    simulation = hpccg.Simulation(system, forces, dt=0.004, thermostat=hpccg.Langevin(1.5, 0.5))
    hpccg.coarse_grain(simulation, hpccg.IdentityMapping(), steps=300, check=hpccg.Check(20), out=folder / "out")
    assert "<script" not in (folder / "out" / "report.html").read_text() and [
        path.name for path in folder.iterdir()
    ] == ["out"]
    assert not set("$;&<") & set((folder / "out" / "model" / "in.lammps").read_text())
    assert_lammps_agrees(folder / "out" / "model", 1e-4)
