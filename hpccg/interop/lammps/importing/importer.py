"""A LAMMPS script, as a set-up."""

import tempfile
from pathlib import Path

import numpy as np

from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.importing.setup import EnergyTerm, Reference, SetUp, StageTable, Table
from hpccg.interop.lammps.importing.bonded import ENERGY_NAMES, Entry, add_bonded_forces, term_coefficients
from hpccg.interop.lammps.importing.bonded_styles import TERM_STYLES
from hpccg.interop.lammps.importing.charmm import add_cmap, add_pairs_across_dihedrals
from hpccg.interop.lammps.importing.electrostatics import KSPACE_STYLES, add_electrostatics, special_weights
from hpccg.interop.lammps.importing.hybrid import is_supported
from hpccg.interop.lammps.importing.pair_coefficients import PairCoefficients
from hpccg.interop.lammps.importing.pair_styles import PAIR_STYLES
from hpccg.interop.lammps.importing.pairs import add_pair_potentials
from hpccg.interop.lammps.importing.shake import constraints
from hpccg.interop.lammps.importing.stages import GROUPED_FIXES, StageMaker, refuse_unknown_fixes
from hpccg.interop.lammps.importing.tip4p import massless_sites
from hpccg.interop.lammps.importing.translation import Translation, refusing
from hpccg.interop.lammps.importing.walls import add_tethers, add_walls, close_box
from hpccg.interop.lammps.reading import vocabulary as known
from hpccg.interop.lammps.reading.deck import BETWEEN_RUNS, Deck, Fix, Run
from hpccg.interop.lammps.reading.process import Lammps, find_lammps
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import concatenate
from hpccg.system.system import System

STYLES = {"pair": PAIR_STYLES, "kspace": KSPACE_STYLES, **TERM_STYLES}
MESH_ERROR = 1e-5
THERMO_EVERY = 1000  # steps, for a script that names no interval


def read_lammps(script: Path, program: str | None = None, variables: dict[str, str] | None = None) -> SetUp:
    """Go through the script with the LAMMPS `program`. `variables` are defined first, as by its option -var."""
    notes, found = Notes(), find_lammps(program)
    with tempfile.TemporaryDirectory(prefix="hpccg-") as scratch:
        with Lammps(found, Path(scratch), variables or {}) as lammps:
            deck = Deck(script, lammps, notes)
            deck.read()
        refuse_unknown_fixes(deck.runs, notes)
        refused = _refused_families(deck, notes)
        if deck.snapshot is None:
            notes.raise_refusals()
        assert deck.snapshot
        return _Importer(script, deck, Translation(deck.settings, deck.snapshot, notes), refused).set_up()


def _refused_families(deck: Deck, notes: Notes) -> set[str]:
    """Only the last style of each counts, since any other has served LAMMPS alone, to minimise."""
    last = {command.name: command for command in deck.settings.force_field}
    return {
        family
        for family, styles in STYLES.items()
        if f"{family}_style" in last and not is_supported(last[f"{family}_style"], styles, notes)
    }


def _lasting_fixes(runs: list[Run], notes: Notes) -> list[Fix]:
    """The forces and the constraints, which must be the same in every run."""
    styles = known.FORCE_FIXES | known.CONSTRAINT_FIXES
    by_run = [{fix.command.words[2:]: fix for fix in run.fixes if fix.style in styles} for run in runs]
    for fixes in by_run:
        for words, fix in fixes.items():
            is_moved = words in by_run[0] and fix.anchors is not by_run[0][words].anchors
            if is_moved or any(words not in others for others in by_run):
                notes.refuse(
                    fix.command.place, fix.command.title, f"it does not last through all the runs: {BETWEEN_RUNS}"
                )
    return [fix for fix in runs[0].fixes if fix.style in styles]


class _Importer:
    """The order matters: types are split or added before any force names them."""

    def __init__(self, script: Path, deck: Deck, translation: Translation, refused: set[str]) -> None:
        self._script, self._deck, self._translation, self._refused = script, deck, translation, refused
        self._notes = translation.notes
        self._fixes = _lasting_fixes(deck.runs, self._notes)
        self._top_keys: Table = {}
        self._sites: list[Columns] = []

    def set_up(self) -> SetUp:
        translation, deck = self._translation, self._deck
        if deck.settings.dimension == 2:
            translation.system_keys["dimensions"] = 2
        if "bond" in translation.types:
            translation.system_keys["special"] = special_weights(translation)
        for fix in (fix for run in deck.runs for fix in run.fixes if fix.style in GROUPED_FIXES):
            translation.types["atom"].split(translation.members(fix))
        self._add_force_field()
        maker = StageMaker(translation)
        for run in deck.runs:
            maker.add(run)
        has_mesh = any(force.kind == "pme" for force in translation.forces.get("ecoul + elong", []))
        close_box(translation, Place(self._script), maker.mirrors, has_mesh)
        self._add_forces_of_fixes()
        self._notes.raise_refusals()
        return SetUp(
            sources=[self._script],
            system=self._system(),
            forces=[force for forces in translation.forces.values() for force in forces],
            stages=maker.stages,
            notes=self._notes,
            temperature=self._temperature(maker.stages),
            top_keys=self._seed() | self._top_keys,
            system_keys=translation.system_keys,
            output={
                "thermo": {"file": "thermo.csv", "every": deck.thermo_every or THERMO_EVERY},
                "checkpoint": {"file": "state.h5"},
            },
            files=translation.files,
            inputs=deck.folder.inputs,
            reference=self._reference(),
        )

    def _add_force_field(self) -> None:
        translation = self._translation
        entries = {
            family: {} if family in self._refused else term_coefficients(translation, family)
            for family in translation.terms
        }
        for fix in (fix for fix in self._fixes if fix.style in known.CONSTRAINT_FIXES):
            with refusing(self._notes, fix.command):
                if not self._refused & {"bond", "angle"} and (held := constraints(translation, fix, entries)):
                    self._top_keys["constraints"] = held
        if "pair" not in self._refused:
            self._add_pair_forces(entries)
        for family in entries:
            add_bonded_forces(translation, family, entries[family])

    def _add_pair_forces(self, entries: dict[str, dict[int, Entry]]) -> None:
        translation = self._translation
        pairs = PairCoefficients(translation)
        if pairs.command is None:
            return
        if "kspace" not in self._refused:
            add_electrostatics(translation, pairs)
        with refusing(self._notes, pairs.command):
            if pairs.water and pairs.water.oxygen in translation.types["atom"].in_use().values():
                self._sites.append(massless_sites(translation, pairs.water, entries))
                reason = f"its sites are massless particles of the type {translation.site_type}, after the last atom"
                self._notes.replace(pairs.command.place, pairs.command.title, reason)
            add_pair_potentials(translation, pairs)
            if "dihedral" in entries:
                add_pairs_across_dihedrals(translation, pairs, entries["dihedral"])

    def _add_forces_of_fixes(self) -> None:
        adders = dict.fromkeys(known.WALL_FIXES, add_walls) | {"spring/self": add_tethers, "cmap": add_cmap}
        for fix in (fix for fix in self._fixes if fix.style in adders):
            with refusing(self._notes, fix.command):
                adders[fix.style](self._translation, fix)

    def _system(self) -> System:
        translation, types = self._translation, self._translation.types
        old = translation.system
        columns = concatenate([translation.atoms | {"type": types["atom"].index}, *self._sites])
        system = System(old.comm, old.box, old.units, types["atom"].names, columns)
        for family, ids in translation.terms.items():
            system.set_terms(f"{family}s", types[family].names, np.column_stack([types[family].index, ids]))
        for family, (names, rows) in translation.extra_terms.items():
            system.set_terms(family, names, rows)
        if translation.site_type:
            system.massless_types = [translation.site_type]
        return system

    def _temperature(self, stages: list[StageTable]) -> float | None:
        """That of the last thermostat, since a run at constant energy goes on from it."""
        tables = [force.options for force in self._translation.forces.get("evdwl", [])]
        tables += [stage.options.get("thermostat", {}) for stage in stages]
        return next((table["temperature"] for table in reversed(tables) if "temperature" in table), None)

    def _seed(self) -> Table:
        """So that scripts which differ only in their seeds give different runs."""
        fixes = [fix for run in self._deck.runs for fix in run.fixes if fix.style in ("langevin", "temp/csvr")]
        seeds = [word for fix in fixes for word in fix.arguments[3:4] if word.isdecimal()]
        return {"seed": int(seeds[0])} if seeds else {}

    def _reference(self) -> Reference:
        translation, snapshot = self._translation, self._translation.snapshot
        theirs = {name: translation.scale.energy * energy for name, energy in snapshot.energies.items()}
        parts = {"evdwl": theirs["evdwl"], "ecoul + elong": theirs["ecoul"] + theirs["elong"]}
        parts |= {name: theirs[name] for name in ENERGY_NAMES.values()}
        parts["fixes"] = theirs["pe"] - sum(parts.values())
        terms = [
            EnergyTerm(name, energy, sorted({each.options.get("name", each.kind) for each in translation.forces[name]}))
            for name, energy in parts.items()
            if name in translation.forces
        ]
        sites = sum(len(each["id"]) for each in self._sites)
        forces = np.pad(translation.scale.energy * snapshot.forces, ((0, sites), (0, 0)))
        reference = Reference(f"LAMMPS {snapshot.version}".strip(), theirs["pe"], forces, terms)
        if sizes := sum(map(abs, parts.values())):  # the two parts of Ewald's sum may cancel, but their errors do not
            reference.energy_tolerance += MESH_ERROR * abs(theirs["elong"]) / sizes
        return reference
