"""A model is saved, opened again, run on other systems and exported."""

import numpy as np
import pytest

import hpccg
from hpccg.model.time_step import safe_time_step

from support.commands import cli, save
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.systems import MIXTURE, UNIT, bead_spring, jittered, liquid, lj, melt, mixture

SITES = [{"name": "H", "atoms": [1, 2]}, {"name": "M", "atoms": [3, 4]}, {"name": "M", "atoms": [5, 6]}]
SITES.append({"name": "H", "atoms": [7, 8]})
NOT_RUN = {"check": hpccg.Check(0), "steps": 300, "every": 10}


def chain_model(comm, folder, dynamics="langevin"):
    """Of chains H-M-M-H, with angles."""
    fine = hpccg.Simulation(melt(comm, 40), bead_spring(), dt=0.005, thermostat=hpccg.Langevin(1.0, 0.3))
    mapping, fit = hpccg.GroupMapping(sites=SITES, angles=True), hpccg.ForceMatching(2.6, 0.2)
    motion = hpccg.Dynamics(dynamics, every=2, length=0.15, terms=1)
    return hpccg.coarse_grain(fine, mapping, fit, dynamics=motion, out=folder, **NOT_RUN).model


def path_after(model, steps=20):
    simulation = model.simulation()
    simulation.run(steps)
    return simulation.system.gather("velocity")["velocity"]


@pytest.mark.parametrize("dynamics", ["none", "langevin", "gle", "non-markovian-dpd"])
@pytest.mark.costly
def test_a_model_comes_back_whole_and_takes_the_same_path(comm, folder, dynamics):
    model = chain_model(comm, folder, dynamics)
    loaded = hpccg.Model.load(folder / "model")
    for name in ("units", "temperature", "dt", "explained", "warnings", "states", "has_dynamics"):
        assert getattr(loaded, name) == getattr(model, name)
    assert [term.kind for term in loaded.parts] == [term.kind for term in model.parts]
    assert loaded.mapping["sites"][0]["atoms"] == [1, 2] and loaded.sites.types == ["H", "M"]
    for pair, table in model.pairs.items():
        assert loaded.pairs[pair].trusted == table.trusted
        np.testing.assert_allclose(loaded.pairs[pair].error, table.error, rtol=1e-9)
    np.testing.assert_allclose(path_after(loaded), path_after(model), atol=1e-9)


def test_names_that_a_data_file_cannot_hold_and_a_potential_of_your_own_come_back(comm, folder):
    class Soft(hpccg.PairPotential):
        @staticmethod
        def energy(r, height):
            return height * (2 - r) ** 3

    names, position = ["é 1", "a" * 300], jittered([6.0] * 3)
    system = hpccg.System.from_arrays(hpccg.Box([6.0] * 3), position, types=np.resize(names, 125), comm=comm)
    forces = [hpccg.LennardJones({(name, name): UNIT for name in names}, cutoff=2.0)]
    fine = hpccg.Simulation(system, forces, dt=0.004, thermostat=hpccg.Langevin(1.5, 0.5))
    known = Soft({(a, b): {"height": 0.7} for a, b in [names[:1] * 2, names, names[1:] * 2]}, cutoff=2.0)
    fit = hpccg.ForceMatching(2.0, 0.05, subtract=[known])
    model = hpccg.coarse_grain(fine, hpccg.IdentityMapping(), fit, out=folder, **NOT_RUN).model
    loaded = hpccg.Model.load(folder / "model")
    assert loaded.pairs.keys() == model.pairs.keys() and loaded.sites.types == model.sites.types
    assert loaded.simulation().thermo().potential == pytest.approx(model.simulation().thermo().potential, rel=1e-6)


def test_a_model_with_no_sites_is_saved_and_runs_on_a_system(comm, folder):
    fine = hpccg.Simulation(liquid(comm), [lj()], dt=0.005)
    fit = fine.observe(hpccg.ForceMatching(2.5, 0.02), 20)
    fine.run(200)
    fit.solve(1.0).save(folder)
    model = hpccg.Model.load(folder)
    model.dt = 0.005
    assert model.simulation(fine.system).thermo().pressure == pytest.approx(fine.thermo().pressure, abs=0.01)
    with pytest.raises(hpccg.InputError, match="no sites of its own"):
        model.simulation()


def test_the_attributes_of_release_1_read_and_write_the_parts():
    table = hpccg.Table([0.5, 1.0], [1.0, 0.0], [2.0, 2.0])
    model = hpccg.Model({("1", "1"): table})
    other = model.with_parts()
    model.terms["bonds"], model.known = {"1": table}, [lj()]
    model.friction.append(hpccg.PairFriction({"1-1": hpccg.FrictionTable([0, 1], [1, 0])}, temperature=1.0))
    assert [force.kind for force in model.forces()] == ["table", "table-bond", "lj", "pair-friction"]
    assert other.known == [] and model.local_density is None and model.constraints() is None


def longer_chains(comm, path, middle=4):
    """A data file with bonds of one type, no angles and no masses, and its types in another order than the model's."""
    length, side = middle + 2, 12.0
    rows = np.indices((6, 6, length)).reshape(3, -1).T * (2.0, 2.0, 1.5)
    position = rows + np.random.default_rng(0).uniform(-0.25, 0.25, rows.shape)
    order = np.roll(np.arange(len(position)), -1)  # so that the first particle is an M
    ids = np.argsort(order) + 1
    bonds = [(ids[k], ids[k + 1]) for k in range(len(ids) - 1) if (k + 1) % length]
    types, molecule = np.resize(["H", *"M" * middle, "H"], len(ids)), 1 + np.arange(len(ids)) // length
    box = hpccg.Box([side] * 3)
    hpccg.write(
        hpccg.System.from_arrays(
            box, position[order], types=types[order], molecule=molecule[order], bonds=bonds, comm=comm
        ),
        path,
    )
    return path


@pytest.mark.costly
def test_a_case_and_lammps_run_the_model_on_another_system(comm, folder):
    model = chain_model(comm, folder)
    data = longer_chains(comm, folder / "other.data", middle=2)
    case = save(folder / "use.toml", 'model = "model"\n[system]\nfile = "other.data"\n[[stage]]\nsteps = 30\n')
    ours = cli("energy", case, "--json", "--forces", folder / "forces").json()
    assert ours["terms"].keys() == {"table", "table-bond", "table-angle"} and ours["temperature"] == pytest.approx(
        1, abs=0.01
    )
    simulation = model.simulation(hpccg.read(data, comm=comm))
    simulation.run(30)
    assert simulation.system.type_masses().tolist() == [2.0, 2.0] and simulation.system.count_terms("angles") == 72
    assert f"potential {simulation.thermo().potential:.8g}" in cli("run", case, "--out", folder / "run").out
    for name, source in (("of model", [folder / "model", "--system", data]), ("of case", [case])):
        cli("export", *source, "--to", "lammps", "--out", folder / name)
        script = (folder / name / "in.lammps").read_text().rpartition("run ")[0]
        theirs = run_lammps(folder / name, f"{script}{THERMO}unfix heat\n{DUMP_FORCES}run 0\n")
        assert theirs[0, 1] == pytest.approx(ours["potential"], rel=1e-5)
        np.testing.assert_allclose(np.loadtxt(folder / "forces")[:, 1:], dumped_forces(folder / name), atol=1e-2)


@pytest.mark.serial
def test_the_export_of_a_saved_model_is_the_one_beside_it(comm, folder):
    chain_model(comm, folder, "gle")
    said = cli("export", folder / "model", "--to", "lammps", "--out", folder / "out").err
    assert said.count("leaves out the memory kernel") == 1
    assert (folder / "out" / "in.lammps").read_text() == (folder / "model" / "in.lammps").read_text()
    for name in ("pair-H-M.table", "angle-1.table", "votca/H-H.pot"):
        exported, beside = (np.loadtxt(folder / each / name, skiprows=5, usecols=(0, 1)) for each in ("out", "model"))
        np.testing.assert_allclose(exported, beside, rtol=1e-9, atol=1e-12)
    assert "--overwrite" in cli("export", folder / "model", "--to", "lammps", "--out", folder / "out", expect=2).err
    refused = cli("export", folder / "model", "--to", "lammps", "--out", folder / "model", "--overwrite", expect=2)
    assert "Choose another --out" in refused.err


def test_what_a_model_cannot_run_is_refused(comm, folder):
    chain_model(comm, folder)
    longer_chains(comm, folder / "long.data")
    hpccg.write(mixture(comm), folder / "mixture.data")
    for text, words in (
        ('model = "model"\nsystem.file = "long.data"', "angle of the sites M-M-M, for which the model has no force"),
        ('model = "model"\nsystem.file = "mixture.data"', "the type 'A', which the model lacks"),
        ('model = "model"\nunits = "real"', "line 2: the model is in lj units"),
        ('model = "model"\nsystem.masses = { H = 1 }', "takes `system.masses` from that"),
        ('model = "model"\n[[force]]\nkind = "wca"', "takes its forces from that"),
        ('model = "."', f"Give {folder / 'model'}"),
    ):
        assert words in cli("energy", save(folder / "use.toml", text), expect=2).err
    head = (folder / "model" / "model.toml").read_text()
    for old, new, words in (
        ("format_version = 2", "format_version = 3", "written by a newer hpccg"),
        ('kind = "langevin"', 'kind = "mine"', "Import the Python file that defines it"),
        ("pair-H-M.table", "lost.table", "lost.table"),
        ("dt = ", "dt = -", "dt must be greater than 0"),
    ):
        save(folder / "model" / "model.toml", head.replace(old, new, 1))
        with pytest.raises(hpccg.InputError, match=words):
            hpccg.Model.load(folder / "model")


def test_the_time_step_allows_for_every_known_force(comm):
    sites, flat = melt(comm), hpccg.Table([0.5, 1.0, 1.5], [0.0] * 3, [0.0] * 3)
    sites.require_masses()

    def step(*known):
        return safe_time_step(hpccg.Model({("1", "1"): flat}, {"bonds": {"1": flat}}, known=list(known)), sites, 1.0)

    # A bond with U = k (r - r0)² between unit masses has ω² = 4k.
    assert step(hpccg.HarmonicBond({"1": {"k": 2500.0, "r0": 1.0}})) == pytest.approx(0.4 / 100)
    soft, stiff = (step(hpccg.ThreeBody({"1": {"strength": each, "gamma": 1.2, "cutoff": 1.8}})) for each in (1e4, 1e6))
    assert step() > soft == pytest.approx(10 * stiff, rel=0.1)


@pytest.mark.costly
def test_rings_of_two_types_are_saved_and_exported(comm, folder):
    rings = hpccg.PathIntegral(4, 1.0, hbar=0.2)
    fine = hpccg.Simulation(mixture(comm), [hpccg.LennardJones(MIXTURE, cutoff=2.0)], dt=0.003, thermostat=rings)
    hpccg.coarse_grain(fine, hpccg.IdentityMapping(), steps=100, every=10, check=hpccg.Check(20), out=folder)
    thermostat = hpccg.Model.load(folder / "model").thermostat()
    assert thermostat.settings() == rings.settings()
    assert "LEFT OUT: the path integral" in (folder / "model" / "in.lammps").read_text()
