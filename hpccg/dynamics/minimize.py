"""Energy minimisation, and the soft push-off that makes a built system safe to run."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.gyration import GyrationSpring
from hpccg.dynamics.rattle import Rattle
from hpccg.errors import InputError, not_negative, positive, whole
from hpccg.forces.base import Force
from hpccg.forces.bond import HarmonicBond
from hpccg.forces.field import ForceField
from hpccg.forces.lennard_jones import WCA
from hpccg.forces.pair import PairPotential
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System


def minimize(
    system: System,
    forces: Sequence[Force],
    *,
    tolerance: float = 1e-6,
    steps: int = 10_000,
    constraints: Constraints | None = None,
) -> float:
    """Move the particles downhill until no force exceeds `tolerance`, or for `steps`. Collective.

    Returns the largest force that is left. The method is FIRE: Bitzek, Koskinen, Gähler, Moseler and Gumbsch,
    Phys. Rev. Lett. 97, 170201 (2006). Velocities are kept. The bonds, angles and distances of `constraints` are held,
    and the forces along them do not count.
    """
    not_negative("tolerance", tolerance)
    system.particles.pop("clusters", None)
    templates = constraints.attach(system) if constraints and not constraints.gyration else None
    field = ForceField(system, forces, families=["clusters"])
    rattle = Rattle(field.lists, templates, with_masses=False) if templates else None
    particles, comm, lists = system.particles, system.comm, field.lists
    longest_move = 0.1 * lists.skin
    particles["descent"] = np.zeros((particles.count, 3))

    def longest(name: str) -> float:
        squares = np.einsum("id,id->i", particles[name], particles[name])
        return math.sqrt(comm.max(float(np.nan_to_num(squares, nan=np.inf, posinf=np.inf).max(initial=0.0))))

    def find_forces() -> float:
        field.compute()
        if rattle:
            rattle.note_directions()
            rattle.project(particles["descent"])
            if math.isfinite(longest("force")):
                rattle.project(particles["force"])
        return longest("force")

    def move(time: float) -> float:
        """Returns the largest force, which is infinite if the constraints could not follow."""
        particles["position"] += time * particles["descent"]
        if rattle and comm.any(rattle.hold_positions(math.inf) is not None):
            return math.inf
        shift = particles["position"] - particles["listed_at"]
        if comm.any(np.einsum("id,id->i", shift, shift).max(initial=0.0) > (0.5 * lists.skin) ** 2):
            lists.rebuild(moved=lists.skin)
        else:
            lists.refresh()
        return find_forces()

    try:
        lists.rebuild()
        if rattle:
            rattle.settle_positions()
        largest, dt, mixing, downhill = find_forces(), 0.0, 0.1, 0
        field.require_finite_forces()
        for _ in range(whole("steps", steps, 0)):
            if largest <= tolerance:
                break
            v, f = particles["descent"], particles["force"]
            power, v2, f2 = comm.sum([np.vdot(v, f), np.vdot(v, v), np.vdot(f, f)])
            if power > 0:
                v[:] = (1 - mixing) * v + mixing * math.sqrt(v2 / f2) * f
                downhill += 1
                dt, mixing = (1.1 * dt, 0.99 * mixing) if downhill > 5 else (dt, mixing)
            else:
                v[:] = 0.0
                dt, mixing, downhill = 0.5 * dt or math.sqrt(longest_move / largest), 0.1, 0
            v += dt * f
            v *= min(1.0, longest_move / (dt * longest("descent")))
            largest = move(dt)
            if not math.isfinite(largest):  # past a wall, such as the length of a FENE bond
                largest = move(-dt)
                particles["descent"][:] = 0.0
        return largest
    finally:
        for name in ("descent", "listed_at", "special", "force", "clusters"):
            particles.pop(name, None)


class _SoftCore(PairPotential):
    @staticmethod
    def energy(r: Any, reach: Any) -> Any:
        gap = reach - r
        return gap * gap


def push_off(
    system: System, distance: float = 1.0, *, gyration: float | None = None, constraints: Constraints | None = None
) -> None:
    """Push overlapping particles to about `distance` apart, while each bond type keeps its mean length. Collective.

    With `gyration`, each molecule keeps that radius too. Any `constraints` are held.
    """
    held = [] if gyration is None else [GyrationSpring(positive("gyration", gyration), 10.0)]
    reach = 1.05 * positive("push_off", distance)
    if system.size * distance**system.box.dimensions > 1.4 * system.box.volume:
        raise InputError(
            f"the particles cannot all be {distance:g} apart at this density. Lower push_off or the density."
        )
    lengths = _mean_bond_lengths(system)
    pairs = list(itertools.combinations_with_replacement(system.types, 2))
    soft = _SoftCore({pair: {"reach": reach} for pair in pairs}, cutoff=reach)
    # The soft core lets particles through each other, but leaves a few wedged in bonds. The hard one frees those.
    hard = WCA({pair: {"epsilon": 0.002 * distance**2, "sigma": distance} for pair in pairs})
    special = system.special["lj"]
    system.special["lj"] = [0.0, 1.0, 1.0]
    try:
        for core in (soft, hard):
            springs = [HarmonicBond({name: {"k": 2.0, "r0": r0} for name, r0 in lengths.items()})] if lengths else []
            minimize(system, [core, *springs, *held], tolerance=0.02 * distance, steps=300, constraints=constraints)
    finally:
        system.special["lj"] = special


def _mean_bond_lengths(system: System) -> dict[str, float]:
    if not system.count_terms("bonds"):
        return {}
    lists = Lists(system, 0.0, 0.0, ["bonds"])
    lists.rebuild()
    names, lengths = system.term_types["bonds"], np.linalg.norm(lists.bond_vectors(), axis=1)
    kinds = lists.bonds.kinds[: len(lengths)]
    total, count = system.comm.sum(np.array([np.bincount(kinds, w, len(names)) for w in (lengths, None)], float))
    return dict(zip(names, total / np.maximum(count, 1), strict=True))
