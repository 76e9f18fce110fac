"""Keep a library of fragments during the fine run of a coarse-graining job."""

import math
from typing import Any

import numpy as np

from hpccg.backmapping.library.describing import describe_run, describe_system, require_served
from hpccg.backmapping.library.library import Library, files_of_no_library
from hpccg.backmapping.library.measures import Measures, atom_classes, rdf_cutoff
from hpccg.backmapping.library.molecules import FineMolecules
from hpccg.compiled.random import stream_key, uniforms
from hpccg.errors import InputError
from hpccg.observe.base import Accumulator
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.system.system import System

MOST_FRAMES = 64  # that are kept. Then every other one goes, and they are taken half as often
FEWEST_STEPS = 200  # of a run between frames, each of which costs a few steps
MOLECULES_IN_FRAME, ATOMS_IN_FRAME = 8, 2000  # of each kind; a larger molecule is taken once
MOST_POSITIONS = 1_000_000  # in all the frames that are kept
CONTACT_FRAMES, CONTACT_SPACINGS = 4, 1.5  # in which, and within which, the closest atoms are looked for


class Fragments(Accumulator):
    """Keeps whole molecules from frames that are spread evenly over a stretch of any length.

    It is shown sites, and looks at the atoms that they came from. What it cannot serve it notes, and does not raise.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._molecules: FineMolecules | None = None
        self._measures: Measures | None = None

    def settings(self) -> Any:
        return None

    def observe(self, frame: System) -> None:
        is_unrun = self._state.is_live and frame.step == 0
        if "absent" in self.sums or is_unrun:
            return
        shown = self.sums.get("shown", 0)
        self.sums["shown"] = shown + 1
        if shown % self.sums.get("stride", 1) == 0:
            try:
                self._take(frame.unmapped, frame)
            except InputError as error:
                self.sums["absent"] = str(error)

    def _molecules_of(self, atoms: System, sites: System) -> FineMolecules:
        if self._molecules is None:
            require_served(self._state, atoms)
            self._molecules = FineMolecules(atoms, sites, self._state.mapping)
        return self._molecules

    def _measures_of(self, atoms: System) -> Measures:
        if self._measures is None:
            cutoff = self.sums.setdefault("cutoff", rdf_cutoff(atoms))
            self._measures = Measures(atom_classes(atoms), cutoff, self.sums.setdefault("measures", {}))
        return self._measures

    def _take(self, atoms: System, sites: System) -> None:
        molecules, kept = self._molecules_of(atoms, sites), self.sums.setdefault("frames", [])
        wanted = [min(MOLECULES_IN_FRAME, max(ATOMS_IN_FRAME // each.size, 1)) for each in molecules.templates]
        lots = uniforms(stream_key(1, "fragments"), molecules.first_ids, self.sums.get("shown", 0))[:, 0]
        kept.append([each.astype(np.float32) for each in molecules.conformations(atoms, lots, wanted)])
        if len(kept) <= CONTACT_FRAMES:
            self._note_contacts(atoms)
        if not molecules.left_out:
            self._measures_of(atoms).add(atoms, self._state.source.forces)
        positions = sum(each.size // 3 for each in kept[0])
        if len(kept) > min(MOST_FRAMES, 2 * max(MOST_POSITIONS // positions // 2, CONTACT_FRAMES)):
            del kept[1::2]
            self.sums["stride"] = 2 * self.sums.get("stride", 1)

    def _note_contacts(self, atoms: System) -> None:
        reach = min(CONTACT_SPACINGS * atoms.spacing, atoms.box.half_width)
        lists = Surroundings(reach, exclusions=True).find(atoms)
        pairs, types = lists.pairs_within(reach), lists.system.particles.with_ghosts("type")
        closest = np.full((len(atoms.types), len(atoms.types)), reach)
        np.minimum.at(closest, tuple(types[pairs.ends]), np.sqrt(pairs.r2))
        closest = atoms.comm.min(np.minimum(closest, closest.T))
        self.sums["closest"] = np.minimum(self.sums.get("closest", closest), closest)

    def library(self) -> Library:
        """Raises why there is none."""
        state = self._state
        if "absent" in self.sums:
            raise InputError(self.sums["absent"])
        atoms = state.first_frame()
        require_served(state, atoms)
        molecules = self._molecules_of(atoms, state.mapping.outline(atoms))
        if not self.sums.get("frames"):  # the run was very short, or was sampled by a release that kept none
            self._take(atoms, state.sites)
        for k, template in enumerate(molecules.templates):
            template.samples = np.concatenate([frame[k] for frame in self.sums["frames"]])
        measured = None if molecules.left_out else self._measures_of(atoms).result()
        run, tables = describe_run(state, atoms)
        system = describe_system(atoms, state.sites, molecules)
        return Library(system, run, molecules.templates, self.sums["closest"], measured, tables)


class LibraryKeeper:
    """What a job calls: `watch` before the fine run of a state, and `files` after it. Collective."""

    def __init__(self) -> None:
        self._observers: dict[State, Fragments] = {}

    def watch(self, state: State) -> None:
        samples = 1
        if state.is_live:
            samples = math.ceil(max(FEWEST_STEPS, (state.steps or 0) / MOST_FRAMES) / state.every)
        self._observers[state] = Fragments(state)
        state.observe(self._observers[state], samples * state.every)

    def files(self, state: State) -> dict[str, bytes]:
        """The contents of the model's folder fine/, which say why if no library could be kept."""
        try:
            library = self._observers[state].library()
        except InputError as error:
            reason = str(error).rstrip(".")
            log.info("the model cannot be mapped back to atoms, since %s", reason)
            return files_of_no_library(reason)
        return state.source.comm.on_root(library.files)
