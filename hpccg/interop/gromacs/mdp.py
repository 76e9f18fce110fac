"""An .mdp file. Each of its keys is used, refused or listed as left out."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpccg.errors import suggest
from hpccg.interop.gromacs.preprocessor import is_number, number_at, numbered_lines, plain_name, whole_at
from hpccg.interop.importing.notes import Notes, Place
from hpccg.io.text import shown

# The keys that the import uses, with the defaults of GROMACS.
DEFAULTS = {
    "include": "",
    "define": "",
    "integrator": "md",
    "dt": "0.001",
    "nsteps": "0",
    "mts": "no",
    "mass-repartition-factor": "1",
    "comm-mode": "Linear",
    "ld-seed": "-1",
    "nstxout": "0",
    "nstvout": "0",
    "nstfout": "0",
    "nstxout-compressed": "0",
    "nstenergy": "1000",
    "cutoff-scheme": "Verlet",
    "pbc": "xyz",
    "coulombtype": "Cut-off",
    "coulomb-modifier": "Potential-shift",
    "rcoulomb": "1",
    "epsilon-r": "1",
    "epsilon-rf": "0",
    "vdwtype": "Cut-off",
    "vdw-modifier": "Potential-shift",
    "rvdw-switch": "0",
    "rvdw": "1",
    "DispCorr": "no",
    "fourierspacing": "0.12",
    "fourier-nx": "0",
    "fourier-ny": "0",
    "fourier-nz": "0",
    "pme-order": "4",
    "ewald-rtol": "1e-5",
    "ewald-geometry": "3d",
    "tcoupl": "no",
    "nh-chain-length": "10",
    "tc-grps": "",
    "tau-t": "",
    "ref-t": "",
    "pcoupl": "no",
    "pcoupltype": "isotropic",
    "nstpcouple": "-1",
    "tau-p": "5",
    "compressibility": "",
    "ref-p": "",
    "refcoord-scaling": "no",
    "gen-vel": "no",
    "gen-temp": "300",
    "gen-seed": "-1",
    "constraints": "none",
    "nwall": "0",
    "wall-type": "9-3",
    "wall-r-linpot": "-1",
    "wall-atomtype": "",
    "wall-density": "",
    "wall-ewald-zfac": "3",
}
_RENAMED = {"nstxtcout": "nstxout-compressed"}

# What is not supported, and so must be off: empty, or nothing but these words and zeros.
_OFF = ("no", "false", "off", "inactive")
_SWITCHES = {
    "free-energy calculations": "free-energy simulated-tempering",
    "pulling and biased sampling": "pull awh rotation swapcoords colvars-active density-guided-simulation-active",
    "NMR restraints": "disre orire",
    "simulated annealing": "annealing",
    "frozen groups": "freezegrps",
    "accelerated groups and a deforming box": "acc-grps accelerate cos-acceleration deform",
    "exclusions and tables for energy groups": "energygrp-excl energygrp-table",
    "an Ewald sum in a dielectric": "epsilon-surface",
    "bonds that are turned into Morse's": "morse",
    "other sources of force": "implicit-solvent QMMM adress qmmm-cp2k-active nnpot-active fmm-backend",
}
_FIELDS = "electric-field-x electric-field-y electric-field-z"

# A star ends the beginning that a family of keys shares.
_LEFT_OUT = {
    "hpccg has its own numerical methods": """
        nstlist rlist ns-type verlet-buffer-tolerance verlet-buffer-pressure-tolerance periodic-molecules
        table-extension nsttcouple constraint-algorithm continuation unconstrained-start Shake-SOR shake-tol
        lincs-order lincs-iter lincs-warnangle nstcomm nstcalcenergy optimize-fft rlistlong nstcalclr
        domain-decomposition ensemble-temperature-setting ensemble-temperature""",
    "only the whole system is brought to rest": "comm-grps",
    "the run begins at step 0 and time 0": "tinit init-step simulation-part",
    "they concern only the output": """
        title cpp nstlog nstcheckpoint compressed-x-precision compressed-x-grps xtc-precision xtc-grps energygrps
        print-nose-hoover-chain-variables IMD-group""",
    "they belong to methods that are not in use": """
        bd-fric emtol emstep niter fcstep nstcgsteep nbfgscorr rtpi rcoulomb-switch ewald-rtol-lj lj-pme-comb-rule
        andersen-seed mts-* annealing-* pull-* awh* rot-* disre-* nstdisreout orire-* nstorireout dihre* nstdihreout
        couple-* init-lambda* init-wl-* delta-lambda foreign-lambda nstdhdl fep-lambdas mass-lambdas coul-lambdas
        vdw-lambdas bonded-lambdas restraint-lambdas temperature-lambdas calc-lambda-neighbors dhdl-* sc-*
        separate-dhdl-file dh-hist-* nstexpanded lmc-* mc-temperature mininum-var-min nst-transition-matrix wl-*
        weight-* symmetrized-transition-matrix sim-temp-* simulated-tempering-scaling freezedim deform-init-flow
        QMMM-grps QMMMscheme QMmethod QMbasis QMcharge QMmult MMChargeScaleFactor SH CASorbitals CASelectrons SAon
        SAoff SAsteps bOPT bTS gb-* nstgbradii rgbradii sa-algorithm sa-surface-tension adress-* swap-frequency
        split-group* massw-split* solvent-group coupl-steps iontype* cyl0-* cyl1-* bulk-offset* threshold
        user1-grps user2-grps userint* userreal* density-guided-simulation-* qmmm-cp2k-* colvars-* nnpot-* fmm-*""",
}
_USED = {plain_name(key): key for key in DEFAULTS} | _RENAMED
_SWITCH_OF = {plain_name(key): what for what, keys in _SWITCHES.items() for key in keys.split()}
_REASON_OF = {plain_name(key): reason for reason, keys in _LEFT_OUT.items() for key in keys.split()}


class Entry(NamedTuple):
    place: Place
    key: str
    value: str


def _is_off(value: str) -> bool:
    return all(word.lower() in _OFF or (is_number(word) and float(word) == 0) for word in value.split())


def _reason_to_leave_out(name: str) -> str | None:
    families = (reason for key, reason in _REASON_OF.items() if key.endswith("*") and name.startswith(key[:-1]))
    return _REASON_OF.get(name) or next(families, None)


def _entries(path: Path) -> dict[str, Entry]:
    """By the plain name of the key. One with no value is left at its default, as in GROMACS."""
    entries: dict[str, Entry] = {}
    for place, text in numbered_lines(path):
        text = text.partition(";")[0].strip()
        if not text:
            continue
        key, sign, value = (part.strip() for part in text.partition("="))
        if not sign or not key:
            raise place.error(f"expected `key = value`, but found {shown(text)}. A comment begins with a semicolon.")
        name = plain_name(_USED.get(plain_name(key), key))
        if value and name in entries:
            raise place.error(f"{key} is given twice, here and on line {entries[name].place.line}. Remove one.")
        if value:
            entries[name] = Entry(place, key, value)
    return entries


class Mdp:
    """The values of the keys in `DEFAULTS`. What it finds of the other keys goes in `notes`."""

    def __init__(self, path: Path, notes: Notes) -> None:
        self.path, self.notes = path, notes
        self._entries = _entries(path)
        left_out: dict[str, list[Entry]] = {}
        for name, entry in self._entries.items():
            if name in _USED:
                continue
            if name in _SWITCH_OF:
                if not _is_off(entry.value):
                    self.refuse(name, f"hpccg has no {_SWITCH_OF[name].removeprefix('an ')}")
            elif name in map(plain_name, _FIELDS.split()):
                if not _is_off(entry.value.split()[0]):
                    self.refuse(name, "hpccg has no electric field")
            elif reason := _reason_to_leave_out(name):
                left_out.setdefault(reason, []).append(entry)
            else:
                known = [*map(str.lower, DEFAULTS), *" ".join([*_SWITCHES.values(), *_LEFT_OUT.values()]).split()]
                hint = suggest(entry.key[:80], known)
                self.refuse(name, f"the key is not known. {hint if hint.startswith('Did') else 'Remove it.'}")
        for reason, entries in left_out.items():
            notes.leave_out(entries[0].place, ", ".join(entry.key for entry in entries), reason)

    def entry(self, key: str) -> Entry:
        return self._entries.get(plain_name(key)) or Entry(Place(self.path), key, DEFAULTS[key])

    def has(self, key: str) -> bool:
        return plain_name(key) in self._entries

    def refuse(self, key: str, reason: str) -> None:
        entry = self.entry(key)
        self.notes.refuse(entry.place, f"{entry.key} = {entry.value}", reason)

    def replace(self, key: str, reason: str) -> None:
        entry = self.entry(key)
        self.notes.replace(entry.place, f"{entry.key} = {entry.value}", reason)

    def words(self, key: str) -> list[str]:
        return self.entry(key).value.split()

    def numbers(self, key: str) -> list[float]:
        return [number_at(self.entry(key).place, word, key) for word in self.words(key)]

    def number(self, key: str, least: float = -float("inf")) -> float:
        entry = self.entry(key)
        value = number_at(entry.place, entry.value, key)
        if value < least:
            raise entry.place.error(f"{key} must be at least {least:g}, not {entry.value}")
        return value

    def positive(self, key: str) -> float:
        return self.number(key, least=1e-15)

    def whole(self, key: str, least: int = -1) -> int:
        entry = self.entry(key)
        self.number(key, least)
        return whole_at(entry.place, entry.value, key)

    def choice(self, key: str, supported: Sequence[str]) -> str:
        """The one of these that the value spells. Any other is refused, and then the first stands in for it."""
        value = plain_name(self.entry(key).value).removesuffix("verlet") or "verlet"
        for name in supported:
            if plain_name(name) == value:
                return name
        self.refuse(key, f"what is supported is {', '.join(supported)}")
        return supported[0]

    def is_on(self, key: str) -> bool:
        return self.choice(key, ["no", "yes"]) == "yes"

    def _options(self, key: str, flag: str) -> list[str]:
        words = self.words(key)
        if not all(re.fullmatch(rf"{flag}[^=\0][^\0]*", word) for word in words):
            raise self.entry(key).place.error(f"each word of {key} must be {flag} with a name right after it")
        return [word.removeprefix(flag) for word in words]

    def macros(self) -> dict[str, str]:
        options = (option.partition("=") for option in self._options("define", "-D"))
        return {name: value for name, _, value in options}

    def include_folders(self, topology: Path) -> list[Path]:
        """To grompp they are relative to where it runs, which is here or else beside one of the files."""
        bases = [Path(), topology.parent, self.path.parent]
        return list(dict.fromkeys(base / name for name in self._options("include", "-I") for base in bases))
