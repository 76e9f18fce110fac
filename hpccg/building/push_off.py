"""The forces of a slow push-off, after Auhl, Everaers, Grest, Kremer and Plimpton, J. Chem. Phys. 119, 12718 (2003)."""

import numpy as np

from hpccg.errors import InputError
from hpccg.forces.base import Force
from hpccg.forces.pair import PairForce
from hpccg.forces.table import PairTable, Table
from hpccg.model.coulomb import CoulombTerm
from hpccg.model.model import Model
from hpccg.model.summed import summed_into_tables
from hpccg.model.tables import PairTables
from hpccg.observe.correlations import running_integral
from hpccg.system.system import System

STAGES = 12
POINTS = 500
FIRST_CAP = 3.0  # kT over the spacing
WALL = 12.0  # kT: no pair climbs higher than this


def _wall_force(table: Table, kt: float) -> float:
    """The largest force that pairs meet at this temperature."""
    too_high = np.flatnonzero(table.energy - np.minimum.accumulate(table.energy[::-1])[::-1] > WALL * kt)
    return float(table.force[too_high.max(initial=0) :].max())


def _capped(table: Table, cap: float, attraction: float) -> Table:
    """From r = 0. The attraction is weakened too, or sites would collapse into each other's soft cores."""
    r = np.linspace(0.0, table.r[-1], POINTS)
    force = np.interp(r, table.r, table.force, left=cap).clip(None, cap)
    force = np.where(force < 0, attraction * force, force)
    work = running_integral(force, r)
    return Table(r, work[-1] - work, force, name=table.name)


def push_off_stages(model: Model, sites: System, kt: float) -> list[list[Force]]:
    """The forces of each stage: the bonded ones in full, and pair forces under a cap that rises. Collective.

    Friction and the charges' long range are left out. The pair tables hold the charges' force at short range.
    """
    if not model.pairs:
        raise InputError(
            "the model has no pair tables, so nothing would push its sites apart. Fit it with pair forces."
        )
    terms = [term for term in model.parts if not term.is_dynamics and not isinstance(term, PairTables | CoulombTerm)]
    others = [force for term in terms for force in term.forces() if not force.with_charges]
    summed, _ = summed_into_tables(model, sites, [force for force in others if isinstance(force, PairForce)])
    kept = [force for force in others if not isinstance(force, PairForce)]
    first = FIRST_CAP * kt / sites.spacing
    last = max(first, *(_wall_force(table, kt) for table in summed.pairs.values()))
    return [
        [PairTable({pair: _capped(table, cap, cap / last) for pair, table in summed.pairs.items()}), *kept]
        for cap in (float(f"{cap:.6g}") for cap in np.geomspace(first, last, STAGES))
    ]
