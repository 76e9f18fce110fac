"""A small molecular fluid that can be given any of the parts of a run, by their names in the registry."""

import itertools
import os

import numpy as np

import hpccg
from hpccg.dynamics.combining import GAUSS, SLOTS, refusal_of
from hpccg.forces.walls import Wall
from hpccg.system.ties.geometry import Construction
from hpccg.system.ties.massless import set_massless_sites

from support.systems import Gauss

NAMES = [name for slot in SLOTS for name in slot]
TEMPERATURE, SIDE, ROWS, DT = 1.0, 5.2, 4, 0.01
MOLECULES = ROWS**3
SHAPE, MASSES = np.array([[0.0, 0.0, 0.0], [0.4, 0.3, 0.0], [-0.4, 0.3, 0.0]]), np.array([2.0, 1.0, 1.0])
GYRATION = np.sqrt(MASSES @ ((SHAPE - MASSES @ SHAPE / 4) ** 2).sum(axis=1) / 4)
POINTS = [0.65, 1.95, 3.25, 4.55]
KERNEL = hpccg.MemoryKernel([[20.0, 3.0, 6.0, 9.0]])


def temperature_field(**options):
    return hpccg.TemperatureField("linear", POINTS, [TEMPERATURE] * 4, axis="z", **options)


# For each part, ways to give it to a `Simulation`. Those with no arguments are made by `simulation_with`.
SAMPLES = {
    "langevin": [lambda: {"thermostat": hpccg.Langevin(TEMPERATURE, 0.3)}],
    "nose-hoover": [lambda: {"thermostat": hpccg.NoseHoover(TEMPERATURE, 0.15)}],
    "bussi": [lambda: {"thermostat": hpccg.Bussi(TEMPERATURE, 0.1)}],
    "gle": [
        lambda: {"thermostat": hpccg.GLE(TEMPERATURE, KERNEL)},
        lambda: {"thermostat": hpccg.GLE(TEMPERATURE, KERNEL, "verlet")},
    ],
    "temperature-field": [
        lambda: {"thermostat": temperature_field()},
        lambda: {"thermostat": temperature_field(solver="sparse")},
    ],
    GAUSS: [lambda: {"thermostat": temperature_field(integrator="verlet")}],
    "flow-field": [
        lambda: {
            "thermostat": hpccg.FlowField(
                "linear", POINTS, [0.05, 0, -0.05, 0], direction="y", axis="z", temperature=TEMPERATURE
            )
        }
    ],
    "path-integral": [
        lambda: {"thermostat": hpccg.PathIntegral(3, TEMPERATURE, hbar=0.2, tau=0.3)},
        lambda: {
            "thermostat": hpccg.PathIntegral(
                2, TEMPERATURE, hbar=0.2, tau=0.3, contract={"pairs": 1}, substeps={"bonded": 2}
            )
        },
    ],
    "constraints": [lambda: {"constraints": hpccg.Constraints({"arm": 0.5})}],
    "gyration": [lambda: {"constraints": hpccg.Constraints(gyration=GYRATION)}],
    "barostat": [
        lambda coupling=coupling: {"barostat": hpccg.Barostat(1.5, 1.0, 0.2, 5, coupling)}
        for coupling in ("isotropic", "semi-isotropic", "anisotropic")
    ],
    "triclinic barostat": [lambda: {"barostat": hpccg.Barostat(1.5, 1.0, 0.2, 5, "triclinic")}],
    "shear": [lambda: {"flow": hpccg.Shear(0.1)}],
    "poiseuille": [lambda: {"flow": hpccg.Poiseuille(0.05)}],
    "momentum-swap": [lambda: {"flow": hpccg.MomentumSwap(15, 4)}],
    "body-force": [lambda: {"flow": hpccg.BodyForce(0.02)}],
    "frozen": [lambda: {"frozen": ["W"]}],
    "reflect": [lambda: {"reflect": ["zlo", "zhi"]}],
    "closed box": [dict],
    "massless sites": [dict],
    "pair friction": [dict],
}


def go_together(names):
    in_one_slot = any(len(set(slot) & set(names)) > 1 for slot in SLOTS)
    return not in_one_slot and not any(refusal_of(*pair) for pair in itertools.combinations(names, 2))


def is_heated(names):
    return bool({*SLOTS[0], "pair friction"} & set(names))


def with_heat(names):
    """A barostat needs a temperature."""
    return tuple(names) if is_heated(names) else ("langevin", *names)


def drawn_with(name):
    """This part, and others by chance. `HPCCG_TEST_SEED` gives other draws."""
    rng = np.random.default_rng([int(os.environ.get("HPCCG_TEST_SEED") or 0), NAMES.index(name)])
    names = [name]
    for slot in SLOTS:
        other = slot[rng.integers(len(slot))]
        if rng.random() < (0.9 if slot is SLOTS[0] else 0.45) and other != name and go_together([*names, other]):
            names.append(other)
    return with_heat(names)


def all_pairs():
    pairs = [pair for pair in itertools.combinations(NAMES, 2) if go_together(pair)]
    return list(dict.fromkeys(map(with_heat, pairs)))


def is_frozen_molecule():
    """None of these lies across a side of the box in y."""
    return np.arange(MOLECULES) % 8 == 5


def fluid(comm, has_sites=False, is_closed=False):
    """Bent molecules of three atoms, which are twice as hot as their thermostat. Those of type W can be frozen."""
    from scipy.spatial.transform import Rotation

    size = 4 if has_sites else 3
    centres = (np.indices([ROWS] * 3).reshape(3, -1).T + (0.1, 0.1, 0.5)) * SIDE / ROWS
    shape = np.resize(SHAPE, (size, 3)) @ Rotation.random(MOLECULES, random_state=1).as_matrix()
    first = size * np.arange(MOLECULES)[:, None]
    bonds = [(1, 2), (1, 3), (2, 3), (1, 4)][:size]
    system = hpccg.System.from_arrays(
        hpccg.Box([SIDE] * 3, periodic=(True, True, not is_closed)),
        (centres[:, None] + shape).reshape(-1, 3),
        types=[name for frozen in is_frozen_molecule() for name in ("WWWM" if frozen else "ABBM")[:size]],
        mass=np.tile([*MASSES, 0.0][:size], MOLECULES),
        molecule=np.arange(MOLECULES).repeat(size) + 1,
        bonds=first[:, None] + bonds,
        bond_types=["arm", "arm", "base", "site"][:size] * MOLECULES,
        comm=comm,
    )
    if has_sites:
        rows = np.column_stack([0 * first, first + (4, 1, 2, 3)])[comm.rank :: comm.size]
        set_massless_sites(system, [Construction("3fd", 3, (0.5, 0.1))], rows)
    system.draw_velocities(2 * TEMPERATURE)
    return system


def simulation_with(names, comm, **options):
    system = fluid(comm, "massless sites" in names, bool({"closed box", "reflect"} & set(names)))
    pairs = ["-".join(pair) for pair in itertools.combinations_with_replacement(system.types, 2)]
    springs = {"arm": {"k": 60.0, "r0": 0.5}, "base": {"k": 30.0, "r0": 0.8}, "site": {"k": 0.0, "r0": 0.1}}
    forces = [
        Gauss({pair: {"height": 2.0} for pair in pairs}, cutoff=1.2, force_shift=True),
        hpccg.HarmonicBond({name: springs[name] for name in system.term_types["bonds"]}),
    ]
    if "pair friction" in names:
        coefficients = {pair: {"a": 0.0, "gamma": 15.0} for pair in pairs}
        forces.append(hpccg.DPD(coefficients, cutoff=1.2, temperature=TEMPERATURE))
    if "closed box" in names:
        forces += [Wall(side=side, style="harmonic", epsilon=150.0, cutoff=0.35) for side in ("zlo", "zhi")]
    variant = sum(map(NAMES.index, names))
    for name in names:
        options |= SAMPLES[name][variant % len(SAMPLES[name])]()
    return hpccg.Simulation(system, forces, dt=DT, **options)
