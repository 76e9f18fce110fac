"""Small models that are written down and not fitted, so that their equilibrium is known."""

import itertools

import numpy as np

import hpccg
from hpccg.model.tables import FittedTable

DEGREES = np.linspace(0.0, 180.0, 181)


def soft_table(height, cutoff):
    r = np.linspace(0.0, cutoff, 50)
    return FittedTable(r, height * (1 - r / cutoff) ** 2, 2 * height * (1 - r / cutoff) / cutoff)


def bond_table(k, r0):
    r = np.linspace(0.0, 5 * r0, 200)
    return FittedTable(r, 0.5 * k * (r - r0) ** 2, -k * (r - r0))


def bending_table(stiffness):
    angle = np.radians(DEGREES)
    return FittedTable(DEGREES, stiffness * (1 + np.cos(angle)), stiffness * np.sin(angle) * np.pi / 180)


def sites_of(comm, molecules, *, angles=False, charges=None, density=1.0):
    """Linear molecules in random shapes. `molecules` has the count for each string of types."""
    rng, sequences = np.random.default_rng(1), [text for text, count in molecules.items() for _ in range(count)]
    types = "".join(sequences)
    side = (len(types) / density) ** (1 / 3)
    steps = rng.normal(size=(len(types), 3))
    molecule = np.repeat(np.arange(1, len(sequences) + 1), list(map(len, sequences)))
    walk = np.cumsum(steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0)
    position = (walk + side * rng.random((len(sequences), 3))[molecule - 1]) % side

    def runs(width):
        firsts = np.flatnonzero(molecule[width - 1 :] == molecule[: len(molecule) - width + 1])
        return firsts[:, None] + np.arange(1, width + 1)

    sites = hpccg.System.from_arrays(
        hpccg.Box([side] * 3),
        position,
        types=list(types),
        mass=1.0,
        molecule=molecule,
        charge=charges and [charges.get(name, 0.0) for name in types],
        bonds=runs(2),
        angles=runs(3) if angles else None,
        comm=comm,
    )
    sites.set_special(lj=[0, 0 if angles else 1, 1])
    return sites


def model_of(sites, *, repulsion=5.0, stiffness=1.0):
    pairs = dict.fromkeys(itertools.combinations_with_replacement(sites.types, 2), soft_table(repulsion, 1.2))
    tables = {"bonds": bond_table(40.0, 1.0), "angles": bending_table(stiffness)}
    model = hpccg.Model(pairs, {family: {"1": tables[family]} for family in sites.term_types})
    model.sites, model.temperature, model.dt = sites, 1.0, 0.03
    return model
