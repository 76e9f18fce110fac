"""Systems of OpenMM, beside its Reference platform."""

import math
import tomllib

import numpy as np
import pytest

from hpccg.case.case import Case
from hpccg.case.from_openmm import import_openmm
from hpccg.case.sources import simulation_of
from hpccg.errors import InputError

from support.commands import cli, save

openmm = pytest.importorskip("openmm")
app, unit = pytest.importorskip("openmm.app"), pytest.importorskip("openmm.unit")
serial, long = pytest.mark.serial, pytest.mark.long


def chains(method, side=2.4):
    """Eight bent chains of six atoms, with every kind of term, and exceptions of their own."""
    rng = np.random.default_rng(3)
    system, nonbonded = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors((side, 0, 0), (0.3, side, 0), (-0.4, 0.5, side))
    bonds, angles, cmap = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.CMAPTorsionForce()
    waves, series = openmm.PeriodicTorsionForce(), openmm.RBTorsionForce()
    cmap.addMap(12, rng.normal(size=144))
    shape = 0.1 * np.array([[0, 0, 0], [1.3, 0.8, 0], [2.6, 0, 0.3], [3.5, 0.6, 1.4], [4.4, -0.5, 2], [1.2, 1.9, -1]])
    positions, links = [], []
    for corner in np.ndindex(2, 2, 2):
        first = system.getNumParticles()
        positions += list(shape @ np.linalg.qr(rng.normal(size=(3, 3)))[0] + 0.9 * np.array(corner))
        for k, charge in enumerate((0.3, -0.4, 0.3, 0.1, -0.4, 0.1)):
            system.addParticle((12.0, 16.0, 1.0)[k % 3])
            nonbonded.addParticle(charge, 0.2 + 0.03 * (k % 2), 0.4 + 0.1 * (k % 3))
        links += [(first + a, first + b) for a, b in ((0, 1), (1, 2), (2, 3), (3, 4), (1, 5))]
        for k in range(3):
            angles.addAngle(first + k, first + k + 1, first + k + 2, 1.9, 300 + k)
        bonds.addBond(first, first + 2, 0.25, 9000)  # Urey-Bradley
        waves.addTorsion(*range(first, first + 4), 3, 0.4, 2.0)
        waves.addTorsion(*range(first, first + 4), 1, math.pi, 1.0)
        waves.addTorsion(first, first + 2, first + 1, first + 5, 2, math.pi, 4.0)
        series.addTorsion(*range(first + 1, first + 5), 1, 2, -3, 4, 0.5, -0.2)
        cmap.addTorsion(0, *range(first, first + 4), *range(first + 1, first + 5))
    for a, b in links:
        bonds.addBond(a, b, 0.15, 2e5)
    nonbonded.createExceptionsFromBonds(links, 1 / 1.2, 0.5)
    nonbonded.addException(0, 4, 0.2, 0.3, 0.1)
    nonbonded.addException(6, 10, 0.0, 1.0, 0.0)
    nonbonded.setNonbondedMethod(getattr(nonbonded, method))
    nonbonded.setCutoffDistance(1.0)
    nonbonded.setEwaldErrorTolerance(1e-7)
    for force in (bonds, angles, waves, series, cmap, nonbonded):
        system.addForce(force)
    return system, np.array(positions) + rng.normal(0, 0.005, (48, 3)), nonbonded


def assert_same_as_openmm(case, system, positions, comm, error=1e-7):
    """Returns the system of the case."""
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    context.computeVirtualSites()
    state = context.getState(getEnergy=True, getForces=True)
    theirs = state.getForces(asNumpy=True).value_in_unit(unit.kilocalorie_per_mole / unit.angstrom)
    simulation = simulation_of(Case(case, comm))
    thermo = simulation.thermo()
    energy = state.getPotentialEnergy().value_in_unit(unit.kilocalorie_per_mole)
    assert thermo.potential == pytest.approx(energy, abs=error * sum(map(abs, thermo.terms.values())))
    is_atom = [not system.isVirtualSite(k) for k in range(len(theirs))]
    assert np.abs(simulation.system.gather("force")["force"] - theirs)[is_atom].max() < error * np.abs(theirs).max()
    return simulation.system


@pytest.mark.parametrize(
    "method",
    [
        "PME",
        pytest.param("CutoffPeriodic", marks=serial),
        *(pytest.param(name, marks=[serial, long]) for name in ("NoCutoff", "CutoffNonPeriodic", "Ewald")),
    ],
)
def test_each_nonbonded_method_has_the_forces_of_openmm(comm, folder, method):
    system, positions, nonbonded = chains(method)
    nonbonded.setUseSwitchingFunction(method != "PME")
    nonbonded.setSwitchingDistance(0.7)
    if method == "Ewald":
        system.setDefaultPeriodicBoxVectors(*np.diag([2.2, 2.3, 2.4]))
    before = openmm.XmlSerializer.serialize(system)
    case = import_openmm(system, positions, folder)
    assert openmm.XmlSerializer.serialize(system) == before
    imported = assert_same_as_openmm(case, system, positions, comm, 1e-5 if method in ("PME", "Ewald") else 1e-7)
    assert imported.count_terms("bonds") == 40  # the Urey-Bradley springs are none
    assert imported.count_terms("impropers") == 8


def solvated(force_field, model, **options):
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(force_field, model=model, boxSize=(1.8, 1.8, 1.8), **options)
    return modeller


@serial
@pytest.mark.parametrize(
    ("file", "model"), [("tip4pew.xml", "tip4pew"), pytest.param("tip5p.xml", "tip5p", marks=long)]
)
def test_serialised_water_with_virtual_sites_runs_as_its_integrator_says(comm, folder, file, model):
    force_field = app.ForceField(file)
    water = solvated(force_field, model)
    system = force_field.createSystem(water.topology, app.CutoffPeriodic, 0.8 * unit.nanometer)
    system.addForce(openmm.MonteCarloMembraneBarostat(2.0265, 0, 310, 0, 0))
    with open(folder / "water.pdb", "w") as pdb:
        app.PDBFile.writeFile(water.topology, water.positions, pdb)
    files = [
        save(folder / "integrator.xml", openmm.XmlSerializer.serialize(openmm.LangevinMiddleIntegrator(310, 2, 0.002))),
        folder / "water.pdb",
        save(folder / "system.xml", openmm.XmlSerializer.serialize(system)),
    ]
    assert "CMMotionRemover" in cli("import", *files, "--out", folder / "case").out
    case = folder / "case" / "case.toml"
    imported = assert_same_as_openmm(case, system, app.PDBFile(str(files[1])).positions, comm)
    assert imported.names["molecule_name"] == ["HOH"]
    table = tomllib.loads(case.read_text())
    assert list(table["constraints"]["angles"].values()) == pytest.approx([104.52], abs=1e-3)
    assert table["stage"][0]["dt"] == 2
    assert table["stage"][0]["thermostat"] == {"kind": "langevin", "temperature": 310, "tau": 500}
    assert table["stage"][0]["barostat"] == {"pressure": 2, "coupling": ["xy", "z"], "tau": 2000}
    save(case, case.read_text().replace("steps = 10000", "steps = 40"))
    cli("run", case, "--out", folder / "run")


PSF = """PSF

       1 !NTITLE
 REMARKS a made-up amide and two ions

       7 !NATOM
       1 A    1    AMI  C1   CT    -0.200000       12.0110           0
       2 A    1    AMI  C    C      0.500000       12.0110           0
       3 A    1    AMI  O    O     -0.500000       15.9990           0
       4 A    1    AMI  N    N     -0.100000       14.0070           0
       5 A    1    AMI  H    H      0.300000        1.0080           0
       6 B    2    SOD  SOD  SOD    1.000000       22.9898           0
       7 B    3    CLA  CLA  CLA   -1.000000       35.4500           0

       4 !NBOND: bonds
       1       2       2       3       2       4       4       5

       4 !NTHETA: angles
       1       2       3       1       2       4       3       2       4
       2       4       5

       2 !NPHI: dihedrals
       1       2       4       5       3       2       4       5

       1 !NIMPHI: impropers
       2       1       4       3

       0 !NDON: donors


       0 !NACC: acceptors


       0 !NNB

       0       0       0       0       0       0       0

       1       0 !NGRP
       0       0       0
"""
PARAMETERS = """* made up
*
ATOMS
MASS 1 CT 12.011 C
MASS 2 C 12.011 C
MASS 3 O 15.999 O
MASS 4 N 14.007 N
MASS 5 H 1.008 H
MASS 6 SOD 22.9898 NA
MASS 7 CLA 35.45 CL
BONDS
CT C 250 1.49
C O 620 1.23
C N 370 1.35
N H 440 1.0
ANGLES
CT C O 80 121 20 2.4
CT C N 80 116
O C N 80 123 50 2.3
C N H 34 123
DIHEDRALS
X C N X 2.5 2 180
IMPROPER
C CT N O 120 0 0
NONBONDED
CT 0 -0.08 2.06 0 -0.01 1.9
C 0 -0.11 2.0
O 0 -0.12 1.7 0 -0.12 1.4
N 0 -0.2 1.85
H 0 -0.046 0.22
SOD 0 -0.047 1.41
CLA 0 -0.15 2.27
NBFIX
SOD CLA -0.084 3.73
SOD O -0.075 3.23
END
"""


@serial
def test_charmm_files_keep_their_impropers_urey_bradley_terms_and_nbfix(comm, folder):
    psf = app.CharmmPsfFile(str(save(folder / "amide.psf", PSF)))
    psf.setBox(*[2.5 * unit.nanometer] * 3)
    parameters = app.CharmmParameterSet(str(save(folder / "amide.prm", PARAMETERS)))
    options = {"nonbondedCutoff": 1.2 * unit.nanometer, "switchDistance": 1.0 * unit.nanometer}
    system = psf.createSystem(parameters, app.PME, constraints=app.HBonds, ewaldErrorTolerance=1e-7, **options)
    places = [[0, 0, 0], [1.5, 0, 0.2], [2.1, 1.1, 0], [2.2, -1.1, 0], [1.8, -2, 0.3], [3, 3.3, 0], [5, 5, 1]]
    positions = np.array(places) * unit.angstrom
    case = import_openmm(system, positions, folder / "case", topology=psf.topology, steps=7)
    assert_same_as_openmm(case, system, positions, comm, 1e-5)
    table = tomllib.loads(case.read_text())
    (lj,) = (force for force in table["force"] if force["kind"] == "lj")
    assert lj["coefficients"]["CLA-SOD"] == pytest.approx({"epsilon": 0.084, "sigma": 3.73 / 2 ** (1 / 6)})
    assert len(lj["coefficients"]) == 7 + 2
    assert table["stage"][0]["steps"] == 7


@serial
def test_a_state_brings_its_box_and_velocities_and_sites_on_a_line_are_built(comm, folder):
    system, positions, nonbonded = chains("CutoffPeriodic")
    for parents, axis in (((4, 3, 2), (1, -1, 0)), ((1, 0, 2), (-1, 0.3, 0.7))):
        site = openmm.LocalCoordinatesSite(parents, (1, 0, 0), axis, (0, -1, 1), (0.04, 0, 0))
        system.setVirtualSite(system.addParticle(0), site)
        index = nonbonded.addParticle(0.05, 1, 0)
        nonbonded.addException(index, parents[0], 0, 1, 0)
    system.setParticleMass(47, 0)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPeriodicBoxVectors(*np.diag([2.1, 2.2, 2.3]))
    context.setPositions(np.pad(positions, ((0, 2), (0, 0))))
    context.setVelocities(np.full((50, 3), 0.5))
    state = context.getState(getPositions=True, getVelocities=True)
    case = import_openmm(system, state, folder, integrator=openmm.VerletIntegrator(0.0005))
    system.setDefaultPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    imported = assert_same_as_openmm(case, system, state.getPositions(), comm)
    assert imported.gather("velocity")["velocity"][0] == pytest.approx(0.005)
    assert tomllib.loads(case.read_text())["stage"] == [{"steps": 10_000, "dt": 0.5, "frozen": ["M"]}]


@serial
def test_all_that_is_refused_is_named_at_once_with_its_line(folder):
    system, positions, _ = chains("LJPME")
    tether = openmm.CustomExternalForce("x^2")
    tether.addParticle(0)
    system.addForce(tether)
    text = openmm.XmlSerializer.serialize(system)
    rows = (f"{k + 1:5}MOL      C{k + 1:5}{x:8.3f}{y:8.3f}{z:8.3f}\n" for k, (x, y, z) in enumerate(positions))
    files = [
        save(folder / "system.xml", text),
        save(folder / "conf.gro", f"chains\n48\n{''.join(rows)}2.4 2.4 2.4\n"),
        save(folder / "brownian.xml", openmm.XmlSerializer.serialize(openmm.BrownianIntegrator(300, 1, 0.001))),
    ]
    error = cli("import", *files, "--out", folder / "case", expect=2).err
    line = text[: text.index('energy="x^2"')].count("\n") + 1
    assert f"system.xml, line {line}: CustomExternalForce: its energy `x^2`" in error
    assert "NonbondedForce: LJPME" in error
    assert "brownian.xml: BrownianIntegrator" in error
    assert not (folder / "case").exists()

    assert "is a structure" in cli("import", files[0], "--out", folder, expect=2).err
    save(files[0], text[: len(text) // 2])
    assert "not valid XML" in cli("import", *files, "--out", folder, expect=2).err
    with pytest.raises(InputError, match="48 particles, but there are 5 positions"):
        import_openmm(system, positions[:5], folder)
