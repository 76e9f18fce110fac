"""Keep the Coulomb force between charged sites, and find the dielectric constant of a solvent that was removed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive
from hpccg.fit.fitter import Account, Fitter
from hpccg.fit.runner import Runner
from hpccg.mapping.base import Mapping
from hpccg.model.coulomb import CoulombTerm
from hpccg.model.model import Model
from hpccg.observe.base import Accumulator, add_to_blocks, jackknife
from hpccg.parallel.messages import log
from hpccg.parallel.tables import run_starts, sort_rows, take
from hpccg.states.state import State
from hpccg.system.bond_graph import molecule_labels
from hpccg.system.groups import Groups
from hpccg.system.system import System
from hpccg.targets.stretch import Stretch

NEUTRAL = 0.02  # of the largest charge of an atom, below which a sum of charges is taken for rounding
ROUGH = 0.15  # the relative error of a measured dielectric constant that is warned of


def _largest_charge(system: System) -> float:
    return system.comm.max(float(np.abs(system.particles.get("charge", np.zeros(0))).max(initial=0.0)))


def _removed_solvent(frame: System, mapping: Mapping) -> dict[str, NDArray]:
    """The id, charge and molecule of each charged atom's molecule that is neutral and has no atom in a site."""
    particles, sites = frame.particles, mapping.sites_of(frame)
    assert sites is not None
    has_molecules = "molecule" in particles and frame.comm.any(particles["molecule"].any())
    label = particles["molecule"] if has_molecules else molecule_labels(frame)
    rows = {"id": particles["id"], "charge": particles["charge"], "label": label, "mapped": sites.any(axis=1)}
    rows = sort_rows(frame.comm, rows, "label", "id")
    starts = run_starts(rows["label"])
    owner = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows["id"])))
    net, size, mapped = (np.bincount(owner, each) for each in (rows["charge"], np.abs(rows["charge"]), rows["mapped"]))
    is_solvent = (np.abs(net) < NEUTRAL * size) & (mapped == 0)
    return take(rows, is_solvent[owner])


class SolventDipole(Accumulator):
    """The fluctuation of the total dipole M of the molecules that the mapping leaves out."""

    def __init__(self, frame: System, solvent: dict[str, NDArray]) -> None:
        self._groups, self._charges = Groups(frame, solvent["id"], solvent["label"]), solvent["charge"]

    def observe(self, frame: System) -> None:
        assert frame.origin
        fine = frame.origin[0]
        members = self._groups.collect(fine, [])
        whole = members["position"] + members["image"] @ fine.box.cell
        # From each molecule's first atom, so that a net charge from rounding does not count its travels.
        starts = self._groups.starts
        arms = whole - np.repeat(whole[starts], np.diff(starts, append=len(whole)), axis=0)
        dipole = fine.comm.sum(self._charges @ arms)
        add_to_blocks(self.sums, np.array([*dipole, dipole @ dipole, fine.box.volume]))

    def susceptibility(self, coulomb_over_kt: float) -> tuple[float, float]:
        """What it adds to the dielectric constant, with an error: Neumann, Mol. Phys. 50, 841 (1983)."""

        def from_means(means: NDArray) -> float:
            return 4 * math.pi * coulomb_over_kt * (means[3] - means[:3] @ means[:3]) / (3 * means[4])

        value, error = jackknife(self.sums, from_means)
        return float(value), float(error)


class SiteCharges(Fitter):
    """Keeps the Coulomb force between sites that have a net charge, as an Ewald sum beside the fitted tables.

    Args:
        dielectric: the dielectric constant between the sites. By default that of the fine system's Coulomb force, plus
            what a solvent that the mapping removes adds to it, which is measured from the fluctuation of its dipole.
        accuracy: of the Ewald sum, as for `PME`.
    """

    def __init__(self, dielectric: float | None = None, accuracy: float = 1e-4) -> None:
        self.dielectric = None if dielectric is None else positive("dielectric", dielectric)
        self.accuracy = positive("accuracy", accuracy)
        self.term: CoulombTerm | None = None  # once the dielectric constant is known
        self._dipoles: dict[str, SolventDipole] = {}
        self._warnings: list[str] = []
        self._measured: dict[str, Any] = {}

    def applies_to(self, state: State) -> bool:
        """Whether the sites are charged, the charges act in the fine system, and an Ewald sum can be had."""
        frame = state.first_frame()
        sites = state.mapping.outline(frame)
        if _largest_charge(sites) <= NEUTRAL * _largest_charge(frame):
            return False
        if state.is_live and state.is_sampled and not any(force.with_charges for force in frame.forces):
            return False
        reason = ""
        if sites.box.dimensions == 2 or not all(sites.box.periodic) or "half_bond" in sites.particles:
            reason = "it needs ordinary sites in a box that is periodic in three dimensions"
        elif self.dielectric is None and not state.is_sampled and self._has_solvent(state):
            reason = "no frames show the solvent's dielectric constant. Give `coarsen.charges.dielectric`"
        if reason:
            self._warn(f"the sites are charged, but the model has no Coulomb force beyond its cutoff, since {reason}.")
        return not reason

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)

    def _has_solvent(self, state: State) -> bool:
        frame = state.first_frame()
        return frame.comm.any(len(_removed_solvent(frame, state.mapping)["id"]))

    def _background(self, state: State) -> float:
        """The dielectric constant that the fine system's own Coulomb force has, as in a bead model."""
        forces = [force for force in state.first_frame().forces if force.with_charges]
        return float(getattr(forces[0], "dielectric", 1.0)) if forces else 1.0

    def watch_within(self, state: State, sites: System, cutoff: float) -> None:
        """`cutoff` is the range of the pair tables."""
        self._cutoff, frame = cutoff, state.first_frame()
        if self.dielectric is None and self._has_solvent(state):
            self._dipoles[state.name] = SolventDipole(frame, _removed_solvent(frame, state.mapping))
            state.observe(self._dipoles[state.name])
        elif self.term is None:
            self.term = CoulombTerm.between(sites, cutoff, self.dielectric or self._background(state), self.accuracy)

    def _measured_dielectric(self, states: Sequence[State]) -> float:
        found = []
        for state in (each for each in states if each.name in self._dipoles):
            added, error = self._dipoles[state.name].susceptibility(state.sites.units.coulomb / state.scope.kt)
            found.append((self._background(state) + added, error))
        values, errors = np.transpose(found)
        value, error = float(f"{values.mean():.3g}"), float(np.linalg.norm(errors)) / len(found)
        self._measured = {"dielectric_error": error}
        log.info("the removed solvent has the dielectric constant %.3g ± %.2g", value, error)
        if not error < ROUGH * value:
            self._warn(
                f"the dielectric constant of the removed solvent, {value:.3g} ± {error:.2g}, is only roughly known. "
                "Sample for longer, or give it as `coarsen.charges.dielectric`."
            )
        if len(found) > 1:
            self._warn(f"the model has one dielectric constant, {value:.3g}, the mean of those of its states.")
        return value

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        if self.term and self._dipoles:
            raise InputError(
                "the mapping removes a polar solvent from some states but not from others, so no one dielectric "
                "constant can be measured. Give it as `coarsen.charges.dielectric`."
            )
        if self._dipoles:
            dielectric = self._measured_dielectric(states)
            return model.with_parts(CoulombTerm.between(states[0].sites, self._cutoff, dielectric, self.accuracy))
        return model.with_parts(self.term) if self.term else model

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        return Account(self._measured, warnings=list(self._warnings))
