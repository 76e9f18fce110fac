"""Another program's set-up, in the units and the terms of a case."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hpccg.interop.importing.notes import Notes
from hpccg.system.system import System

Table = dict[str, Any]  # the keys of a table of the case, with plain Python values


@dataclass
class ForceTable:
    """A [[force]]. Its `coefficients` are keyed by a type, or by two as in "A-B", and go in a file if they are many."""

    kind: str
    options: Table = field(default_factory=dict)
    coefficients: dict[str, Table] = field(default_factory=dict)


@dataclass
class StageTable:
    """A [[stage]]. `options` has its other keys, such as `thermostat` and `barostat`."""

    steps: int
    dt: float
    options: Table = field(default_factory=dict)


@dataclass
class EnergyTerm:
    """A part of the other program's energy, which should be the sum of ours of these kinds.

    One with a `caveat`, which says why the two may differ, is shown and not judged.
    """

    name: str
    energy: float
    kinds: Sequence[str]
    caveat: str = ""


@dataclass
class Reference:
    """What the other program finds for the system as it is written, in the units of the case.

    Attributes:
        program: its name, and its version if that is known.
        forces: in order of id, without those of constraints and thermostats. A massless site has none.
        terms: the parts of `potential` that can be compared by themselves.
        energy_tolerance: of the total and of each term, as a share of the sum of the sizes of the terms.
        force_tolerance: of the RMS difference over the RMS force, and of the largest over the largest force.
        force_rounding: the RMS error of a force that the program's precision, or that of its output, explains.
        force_jump: by how much a force jumps at a cutoff, which rounding may put a pair on either side of.
    """

    program: str
    potential: float
    forces: NDArray
    terms: list[EnergyTerm] = field(default_factory=list)
    energy_tolerance: float = 1e-4
    force_tolerance: float = 1e-3
    force_rounding: float = 1e-5
    force_jump: float = 0.0


@dataclass
class SetUp:
    """All that an importer found. It lives on one rank.

    Attributes:
        sources: the files that the user named, for the heading of the case.
        system: on one process, so made with `comm=Comm()`. It has the units, and the names of atoms, residues and
            molecules. All the particles of a type must have one mass.
        temperature: that of the last stage, if it has one, for [coarsen].
        top_keys: further keys at the top of the case, such as `seed` and `constraints`.
        system_keys: further keys of [system], such as `special`, `boundary` and `temperature`.
        output: the [output] table.
        files: further text files beside the case, by name.
        inputs: every other file that was read, so that none is replaced.
        reference: None if the other program was not asked, and then `unchecked` says why.
    """

    sources: list[Path]
    system: System
    forces: list[ForceTable]
    stages: list[StageTable]
    notes: Notes
    temperature: float | None = None
    top_keys: Table = field(default_factory=dict)
    system_keys: Table = field(default_factory=dict)
    output: Table = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    inputs: list[Path] = field(default_factory=list)
    reference: Reference | None = None
    unchecked: str = ""
