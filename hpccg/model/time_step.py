"""The time step that resolves the fastest vibration of a model."""

import math

import numpy as np

from hpccg.compiled.random import normals, stream_key
from hpccg.forces.base import Force
from hpccg.forces.known import KnownForces
from hpccg.model.model import Model
from hpccg.model.summed import summed_into_tables
from hpccg.model.tables import BondedTables, PairTables, as_fitted, label_of
from hpccg.system.system import System

RADIANS_PER_STEP = 0.4  # of the fastest vibration, which is about 15 steps to a period
SPACINGS_PER_STEP = 0.02  # at the thermal speed
THERMAL_SPEED = "the thermal speed"
NUDGE = 1e-6  # of the spacing, for a finite difference of the forces
STIFFEST_SHARE = 0.01  # of the sites, which are passed over since a nudge may carry a pair across a cutoff


def time_step_limits(model: Model, sites: System, temperature: float) -> dict[str, float]:
    """The longest time step that each table, and each other force, allows. Collective."""
    masses = dict(zip(sites.types, sites.type_masses() * sites.units.energy_per_mv2, strict=True))
    lightest = min(mass for mass, count in zip(masses.values(), sites.type_counts(), strict=True) if count)
    length = min([sites.spacing, *(table.r[-1] for table in model.pairs.values())])
    limits = {THERMAL_SPEED: SPACINGS_PER_STEP * length / math.sqrt(sites.units.boltzmann * temperature / lightest)}
    others = [term for term in model.parts if not isinstance(term, PairTables | BondedTables) and not term.is_dynamics]
    summed, left = summed_into_tables(model, sites, [force for term in others for force in term.forces()])
    shortest = min((as_fitted(table).trusted[0] for table in model.terms.get("bonds", {}).values()), default=length)
    for family, tables in {"pairs": summed.pairs, **summed.terms}.items():
        for name, table in tables.items():  # type: ignore[attr-defined]
            low, high = as_fitted(table).trusted
            sampled = (table.r[1:] >= low) & (table.r[:-1] <= high)
            stiffness = (-np.diff(table.force) / np.diff(table.r))[sampled].max(initial=0.0)
            mobility = sum(1 / masses[kind] for kind in name) if family == "pairs" else 2 / lightest
            if family not in ("pairs", "bonds"):
                mobility *= 3 * (180 / math.pi / shortest) ** 2
            if stiffness > 0:
                limits[label_of(family, name)] = RADIANS_PER_STEP / math.sqrt(stiffness * mobility)
    for force in left:
        if frequency := _frequency(force, sites):
            limits[f"the force {force.label()}"] = RADIANS_PER_STEP / frequency
    for term in others:
        limits[f"the term {term.kind}"] = term.longest_step(temperature, sites.units)
    return limits


def safe_time_step(model: Model, sites: System, temperature: float) -> float:
    """Collective."""
    if not sites.has_masses():
        return 1.0
    return float(f"{min(time_step_limits(model, sites, temperature).values()):.2g}")


def _frequency(force: Force, sites: System) -> float:
    """Of the stiffest sites under a force that is no table, from how it changes when all are nudged at random."""
    known, nudged = KnownForces([force]), sites.copy()
    nudged.is_charge_reported, size = True, NUDGE * sites.spacing
    before = known.forces_on(nudged)
    directions = normals(stream_key(0, "nudge"), nudged.particles["id"])[:, :3] * (np.arange(3) < sites.box.dimensions)
    nudged.particles["position"] += size * directions
    change = np.linalg.norm(known.forces_on(nudged) - before, axis=1) / (size * math.sqrt(sites.box.dimensions))
    frequencies = np.sqrt(change / (nudged.particles["mass"] * sites.units.energy_per_mv2))
    edges = np.geomspace(1e-8, 1e8, 801)
    faster = sites.comm.sum(np.histogram(frequencies, edges)[0])[::-1].cumsum()[::-1]
    common = np.flatnonzero(faster > STIFFEST_SHARE * sites.size)
    return float(edges[common[-1] + 1]) if len(common) else 0.0
