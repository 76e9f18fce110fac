"""The styles that LAMMPS lacks, beside GROMACS and OpenMM where those are installed."""

import re
import shutil

import numpy as np
import pytest

from hpccg.interop.importing.programs import run_program

from support.commands import save
from support.style_cases import force, lj
from support.styles import ATOMS, CHARGES, CROSSTERMS, MOLECULES, SIDE, TERMS, TYPES, assert_same, branched, from_case

KJ = 4.184
MDP = "nsteps = 0\nverlet-buffer-tolerance = -1\nrlist = 0.9\nnstlist = 1\nrvdw = 0.8\nrcoulomb = 0.8\nnstfout = 1\n"
REACTION_FIELD = 'kind = "reaction-field"\ncutoff = 8.0\n'
CORRECTION = 'kind = "dispersion-correction"\nmethod = "gromacs"\n'
LJ_TYPES = {"1": (0.2, 3.0), "2": (0.1, 3.3), "3": (0.3, 2.7)}
GRID = np.random.default_rng(0).normal(size=24 * 24).round(3)


def lines_of(family, *parameters):
    """A section of a topology, with a function and its numbers for each type of term."""
    rows = [f"{' '.join(str(k + 1) for k in places)} {parameters[kind]}" for kind, *places in TERMS[family]]
    return "\n".join([f"[ {family.replace('impropers', 'dihedrals')} ]", *rows, ""])


def gromacs_result(comm, folder, sections, settings, has_pairs):
    """The energy, the forces and the virial of `branched`, with the energy's terms."""
    if not shutil.which("gmx"):
        pytest.skip("GROMACS is not installed")
    position = branched(comm).gather("position")["position"] / 10
    gro = [f"{k // ATOMS + 1:5d}M        A{k + 1:5d}{x:8.3f}{y:8.3f}{z:8.3f}" for k, (x, y, z) in enumerate(position)]
    save(folder / "conf.gro", "\n".join(["title", str(len(gro)), *gro, f"{SIDE / 10} " * 3, ""]))
    moved = [
        f"{line[:20]}{x + 0.05:8.3f}{y - 0.1:8.3f}{z + 0.02:8.3f}"
        for line, (x, y, z) in zip(gro, position, strict=True)
    ]
    save(folder / "anchors.gro", "\n".join(["title", str(len(gro)), *moved, f"{SIDE / 10} " * 3, ""]))
    top = "[ defaults ]\n1 3 no 1 0.5\n[ atomtypes ]\n"
    top += "".join(f"T{name} 12 0 A {s / 10} {KJ * e * has_pairs}\n" for name, (e, s) in LJ_TYPES.items())
    rows = [" ".join(f"{KJ * each:.6f}" for each in row) for row in GRID.reshape(24, 24)]
    top += "\\\n".join(["[ cmaptypes ]\nT1 T2 T3 T1 T2 1 24 24", *rows]) + "\n"
    top += "[ moleculetype ]\nM 3\n[ atoms ]\n"
    top += "".join(f"{k + 1} T{TYPES[k]} 1 M A {k + 1} {CHARGES[k] * has_pairs}\n" for k in range(ATOMS))
    save(folder / "topol.top", f"{top}{sections}\n[ system ]\ntest\n[ molecules ]\nM {MOLECULES}\n")
    save(folder / "grompp.mdp", MDP + settings)

    def run():
        commands = [
            "gmx grompp -r anchors.gro -maxwarn 3",
            "gmx mdrun -nt 1",
            "echo 0 | gmx traj -f traj.trr -of -fp -xvg none",
            "gmx dump -e ener.edr",
        ]
        done = run_program(["sh", "-c", " && ".join(commands)], folder)
        assert done.returncode == 0, done.stdout
        found = re.findall(r"^ *(\S.*?) +(-?\d\.\d+e[+-]\d+)", done.stdout.rpartition("Component")[2], re.M)
        return {name: float(value) / KJ for name, value in found}, np.loadtxt(folder / "force.xvg")[1:]

    terms, forces = comm.on_root(run)
    virial = -2 * np.array([[terms[f"Vir-{a}{b}"] for b in "XYZ"] for a in "XYZ"])
    return (terms["Potential"], forces.reshape(-1, 3) / (10 * KJ), virial), terms


NONBONDED = {
    "shift": (
        [lj("shift = true"), CORRECTION, REACTION_FIELD + "dielectric = 2.0\ndielectric_beyond = 60.0"],
        "DispCorr = EnerPres\ncoulombtype = Reaction-Field\nepsilon-r = 2\nepsilon-rf = 60",
    ),
    "force switch": (
        [lj('switch = "force"\nswitch_from = 6.0'), CORRECTION + "repulsion = true", REACTION_FIELD],
        "vdw-modifier = Force-switch\nrvdw-switch = 0.6\nDispCorr = AllEnerPres\ncoulombtype = Reaction-Field",
    ),
    "potential switch": (
        [
            lj('switch = "potential"\nswitch_from = 6.0'),
            CORRECTION + "pressure = false",
            REACTION_FIELD + "dielectric_beyond = 1.0",
        ],
        "vdw-modifier = Potential-switch\nrvdw-switch = 0.6\nDispCorr = Ener\ncoulombtype = Cut-off",
    ),
}
BONDED = {
    "bonds": (
        [
            force("fene", "k = 30, r0 = 2.5, epsilon = 0, sigma = 0"),
            force("class2-bond", None, "r0 = 1.5, k2 = 100, k3 = -50"),
        ],
        lines_of("bonds", f"7 0.25 {3000 * KJ}", f"4 0.15 {10000 * KJ} -5"),
    ),
    "angles": (
        [
            force("cross-bond-angle", "k = 20, r1 = 1.4, r2 = 1.6, r3 = 2.2"),
            force("quartic-angle", None, "theta0 = 100, k0 = 1, k1 = 2, k2 = 30, k3 = 4, k4 = 5"),
        ],
        lines_of("angles", f"4 0.14 0.16 0.22 {2000 * KJ}", f"6 100 {KJ} {2 * KJ} {30 * KJ} {4 * KJ} {5 * KJ}"),
    ),
    "dihedrals": (
        [
            force("bending-torsion-dihedral", "a = [2, -1, 0.5, 3, -2]"),
            force("ryckaert-bellemans-dihedral", None, "c = [1, 2, 3, -4, 5, -6]"),
        ],
        lines_of("dihedrals", f"11 {KJ} 2 -1 0.5 3 -2", "3 " + " ".join(str(KJ * c) for c in [1, 2, 3, -4, 5, -6])),
    ),
    "impropers": (
        [
            force("signed-improper", "k = 3, chi0 = -35.26"),
            force("periodic-improper", None, "k = 2, n = 2, phase = 40"),
        ],
        lines_of("impropers", f"2 -35.26 {6 * KJ}", f"4 40 {2 * KJ} 2"),
    ),
    "cmap": ([force("cmap", f"grid = {GRID.tolist()}")], "[ cmap ]\n1 2 3 4 5 1"),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", NONBONDED)
def test_cutoffs_corrections_and_reaction_fields(comm, folder, name):
    tables, settings = NONBONDED[name]
    sections = f"{lines_of('bonds', 5, 5)}[ pairs ]\n1 4 1 0.28 {0.04 * KJ}\n[ exclusions ]\n1 5\n"
    expected, terms = gromacs_result(comm, folder, sections, settings, True)
    tables = [
        *tables,
        force("listed-lj", "epsilon = 0.04, sigma = 2.8"),
        force("listed-coulomb", keys=f"weight = 0.5\ndielectric = {2 if name == 'shift' else 1}"),
    ]
    system, forces = from_case(folder, branched(comm, listed_pairs=[(0, 0, 3)], exclusions=[(0, 0, 4)]), tables)
    thermo = assert_same(system, forces, expected, 1e-4)
    theirs = [terms[name] for name in ("LJ (SR)", "Disper. corr.", "Coulomb (SR)", "LJ-14", "Coulomb-14")]
    np.testing.assert_allclose(list(thermo.terms.values()), theirs, rtol=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("name", BONDED)
def test_bonded_functions(comm, folder, name):
    tables, sections = BONDED[name]
    expected, _ = gromacs_result(comm, folder, sections, "", False)
    assert_same(*from_case(folder, branched(comm, crossterms=CROSSTERMS[:1]), tables), expected, 1e-4)


@pytest.mark.serial
def test_position_restraints(comm, folder):
    # Plain, and flat-bottomed: a sphere, a layer across y, and a cylinder along z that pushes out.
    sections = f"[ position_restraints ]\n1 1 {200 * KJ} {400 * KJ} 0\n"
    sections += "".join(f"{line} {600 * KJ}\n" for line in ("2 2 1 0.05", "3 2 4 0.03", "4 2 8 -0.2"))
    (energy, force, _), _ = gromacs_result(comm, folder, sections, "", False)
    anchors = branched(comm).gather("position")["position"] + [0.5, -1.0, 0.2]
    springs = ["1 2 0", "3 3 3 0.5", "0 3 0 0.3", "3 3 0 -2"]
    lines = [f"{k + 1} {x} {y} {z} {springs[k % ATOMS]}\n" for k, (x, y, z) in enumerate(anchors) if k % ATOMS < 4]
    save(folder / "anchors.txt", "".join(lines))
    system, forces = from_case(folder, branched(comm), ['kind = "position-restraint"\nfile = "anchors.txt"'])
    assert_same(system, forces, (energy, force, None), 1e-4)


@pytest.mark.serial
def test_the_switch_correction_and_reaction_field_of_openmm(comm, folder):
    openmm = pytest.importorskip("openmm")
    system, theirs, nonbonded = branched(comm), openmm.System(), openmm.NonbondedForce()
    theirs.setDefaultPeriodicBoxVectors(*SIDE / 10 * np.eye(3))
    for name, charge in zip(TYPES * MOLECULES, CHARGES * MOLECULES, strict=True):
        theirs.addParticle(12.0)
        nonbonded.addParticle(charge, LJ_TYPES[name][1] / 10, KJ * LJ_TYPES[name][0])
    nonbonded.createExceptionsFromBonds((system.terms("bonds")[:, 1:] - 1).tolist(), 0.0, 0.0)
    nonbonded.setNonbondedMethod(nonbonded.CutoffPeriodic)
    nonbonded.setCutoffDistance(0.8)
    nonbonded.setUseSwitchingFunction(True)
    nonbonded.setSwitchingDistance(0.6)
    theirs.addForce(nonbonded)
    context = openmm.Context(theirs, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(system.gather("position")["position"] / 10)
    state = context.getState(getEnergy=True, getForces=True)
    expected = state.getPotentialEnergy()._value / KJ, state.getForces(asNumpy=True)._value / (10 * KJ), None
    tables = [
        lj('switch = "potential"\nswitch_from = 6.0\nmixing = "arithmetic"'),
        'kind = "dispersion-correction"\nmethod = "openmm"',
        REACTION_FIELD + "dielectric_beyond = 78.3\nexcluded = false",
    ]
    assert_same(*from_case(folder, system, tables), expected, 1e-7)
