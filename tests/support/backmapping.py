"""Small fine systems, and models that have only their sites and their library."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

import hpccg
from hpccg.backmapping.atoms.assembly import Assembly
from hpccg.backmapping.library.keeper import LibraryKeeper
from hpccg.backmapping.library.library import read_library
from hpccg.model.files import read_fine_files

BOND = 0.5
RING = [[-BOND + BOND * np.cos(a), BOND * np.sin(a), 0.0] for a in np.arange(6) * np.pi / 3]
# A ring (0-5), a chiral centre (6) with two groups (7, 8), and a double bond (9, 10) across which 6 and 11 are cis.
SHAPE = np.array(
    RING
    + [[0.5, 0, 0], [0.667, -0.236, 0.408], [0.667, -0.236, -0.408], [0.667, 0.471, 0]]
    + [[1.149, 0.603, 0], [1.532, 0.281, 0]]
)
TYPES = [*"RRRRRR", "C", "X", "Y", "D", "D", "E"]
BONDS = [(k, (k + 1) % 6) for k in range(6)] + [(0, 6), (6, 7), (6, 8), (6, 9), (9, 10), (10, 11)]
PLANAR = [tuple((k + j) % 6 for j in range(4)) for k in range(6)] + [(6, 9, 10, 11)]
SITES = [("P", range(1, 7)), ("Q", [7, 8]), ("S", [9]), ("T", [10]), ("U", [11, 12])]
MASSES = {"R": 1.0, "C": 1.0, "X": 2.0, "Y": 3.0, "D": 1.0, "E": 1.5}


def chiral_mapping():
    return hpccg.GroupMapping(sites=[{"name": name, "atoms": list(atoms)} for name, atoms in SITES])


def _degrees(a, b, c):
    u, v = SHAPE[a] - SHAPE[b], SHAPE[c] - SHAPE[b]
    return round(np.degrees(np.arccos(u @ v / np.linalg.norm(u) / np.linalg.norm(v))))


def chiral_run(comm, is_racemic=False, **options):
    """27 molecules in a tilted box, some of them across its faces."""
    grid = 3.7 * np.array(list(itertools.product(range(3), repeat=3)))
    turns = Rotation.from_quat(np.random.default_rng(3).normal(size=(27, 4))).as_matrix()
    if is_racemic:
        turns[::2] *= -1
    partners = [[b for pair in BONDS if a in pair for b in pair if b != a] for a in range(12)]
    angles = [(a, b, c) for b in range(12) for a, c in itertools.combinations(partners[b], 2)]

    def tiled(rows):
        return np.concatenate([np.array(rows) + 12 * k + 1 for k in range(27)])

    system = hpccg.System.from_arrays(
        hpccg.Box([11.1] * 3, tilt=(3.7, 0, 0)),
        (grid[:, None] + (SHAPE - SHAPE.mean(axis=0)) @ turns).reshape(-1, 3),
        types=TYPES * 27,
        mass=[MASSES[name] for name in TYPES] * 27,
        molecule=np.arange(27).repeat(12) + 1,
        bonds=tiled(BONDS),
        angles=tiled(angles),
        angle_types=[f"a{_degrees(*angle)}" for angle in angles] * 27,
        dihedrals=tiled(PLANAR),
        comm=comm,
    )
    system.draw_velocities(1.0)
    forces = [
        hpccg.WCA({(name, name): {"epsilon": 1.0, "sigma": 0.9} for name in MASSES}),
        hpccg.HarmonicBond({"1": {"k": 1000.0, "r0": BOND}}),
        hpccg.HarmonicAngle({name: {"k": 100.0, "theta0": float(name[1:])} for name in system.term_types["angles"]}),
        hpccg.HarmonicDihedral({"1": {"k": 30.0, "d": -1, "n": 2}}),
    ]
    return hpccg.Simulation(system, forces, dt=0.002, thermostat=hpccg.Langevin(1.0, 0.2), **options)


def molecules_of(system, size):
    """The positions by molecule and atom, with each molecule whole."""
    position = system.gather("position")["position"].reshape(-1, size, 3)
    return system.box.nearest_image((position - position[:, :1]).reshape(-1, 3)).reshape(position.shape)


def hands(system):
    atoms = molecules_of(system, 12)
    return np.sign(np.linalg.det(atoms[:, [7, 8, 9]] - atoms[:, [0]]))


def are_cis(system):
    atoms = molecules_of(system, 12)
    first, middle, last = np.diff(atoms[:, [6, 9, 10, 11]], axis=1).swapaxes(0, 1)
    return (np.cross(first, middle) * np.cross(middle, last)).sum(axis=1) > 0


def saved_model(source, mapping, folder, steps=600, **options):
    """The part of a job that keeps the library, with no fit. Returns the sites of the last frame."""
    state, keeper = (
        hpccg.State(source, mapping, steps=steps, every=options.pop("every", 100), **options),
        LibraryKeeper(),
    )
    sites = state.outline()
    state.plan()
    state.plan_targets([], sites)
    keeper.watch(state)
    state.sample(0.0, False, 1)
    model = hpccg.Model()
    model.units, model.sites, model.fine_files = sites.units.name, state.sites, keeper.files(state)
    model.save(folder)
    return state.sites


def library_in(folder):
    return read_library(read_fine_files(folder), folder / "fine")


def placed(folder, sites, seed=1):
    """The assembly, and its atoms before any relaxation."""
    assembly = Assembly(library_in(folder), sites, seed)
    return assembly, assembly.system()
