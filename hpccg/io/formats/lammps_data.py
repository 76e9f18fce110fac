"""LAMMPS data files, in and out."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.io.files import SharedText
from hpccg.io.formats.frames import Body, Chunks, Frames, Header
from hpccg.io.text import NAME, Lines, Rows, as_words, shown, vectors
from hpccg.parallel.comm import Columns
from hpccg.parallel.messages import log
from hpccg.parallel.tables import sort_rows
from hpccg.system.box import Box, periodic_flags
from hpccg.system.system import NAME_COLUMNS, System
from hpccg.system.topology import TERM_WIDTHS

_STYLES = {
    "atomic": ["id", "type"],
    "charge": ["id", "type", "charge"],
    "full": ["id", "molecule", "type", "charge"],
    **{style: ["id", "molecule", "type"] for style in ("bond", "angle", "molecular")},
}
_OTHER_STYLES = "sphere ellipsoid dipole hybrid body template electron spin sph dpd peri line tri edpd mdpd tdpd smd"
_KINDS = {"id": int, "molecule": int, "type": NAME, "charge": float}
LEAST_MASS = 1e-100  # for a massless site, since LAMMPS refuses 0
_FAMILIES = ("atom", *(kind[:-1] for kind in TERM_WIDTHS))  # LAMMPS has no sections for the last three
_COEFFICIENT_FAMILIES = {
    "Pair": "atom",
    "PairIJ": "atom",
    "Bond": "bond",
    "Improper": "improper",
    "AngleAngle": "improper",
    **dict.fromkeys(["Angle", "BondBond", "BondAngle", "UreyBradley"], "angle"),
    **dict.fromkeys(
        ["Dihedral", "MiddleBondTorsion", "EndBondTorsion", "AngleTorsion", "AngleAngleTorsion", "BondBond13"],
        "dihedral",
    ),
}
_LABEL = re.compile(r"[^\d\s*#][^\s#]*")
MOST_TYPES = 100_000
# LAMMPS has no place for these, so they follow each atom as a comment, and the title lists them.
_IN_COMMENTS = ("residue", *NAME_COLUMNS)
_COMMENTS_KEY = "atom comments ="


def read_frames(path: Path) -> Frames:
    with Lines(path) as lines:
        reader = _DataReader(lines)
        yield reader.header, Body(reader.sections())


class _DataReader:
    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        title = "".join(lines.take(1))
        self.counts: dict[str, int] = {}
        bounds, tilt = np.array([[-0.5, 0.5]] * 3), [0.0] * 3
        while (line := lines.next_content()) and not line.lstrip()[0].isalpha():
            words = line.split("#")[0].split()
            key = " ".join(words).lower()
            if match := re.search(r" ([xyz])lo \1hi$", key):
                bounds["xyz".index(match[1])] = low, high = lines.numbers(words[:-2], "two box bounds", count=2)
                if not 0 < high - low < np.inf:
                    raise lines.error(f"{match[1]}hi must be greater than {match[1]}lo")
            elif key.endswith(" xy xz yz"):
                tilt = lines.numbers(words[:-3], "three tilts", count=3)
            elif re.fullmatch(rf"\S+ (({'|'.join(_FAMILIES)})(s| types)|extra \w+ per atom)", key):
                count = self.counts[key.split(" ", 1)[1]] = lines.numbers(words[:1], "a count", int)[0]
                if count < 0 or (key.endswith("types") and count > MOST_TYPES):
                    raise lines.error(f"{shown(line)} is not a possible count")
            elif not re.fullmatch(r"0 (ellipsoids|lines|triangles|bodies)", key):
                raise lines.error(
                    f"the header line {shown(line)} is not understood. "
                    "Ellipsoids, bodies and general triclinic boxes are not read."
                )
        if not self.counts.get("atoms") or not self.counts.get("atom types"):
            raise lines.error(
                "the header does not give the `atoms` and `atom types`. "
                "Is it a LAMMPS data file, with a title as line 1?"
            )
        if self.counts.get("crossterms") and not self.counts.get("crossterm types"):
            raise lines.error(
                "the header has `crossterms`, but no `crossterm types`. If the file is for LAMMPS's `fix cmap`, read "
                "its script with `hpccg import`."
            )
        if line:
            lines.put_back(line)
        self.names = {
            family: [str(k + 1) for k in range(self.counts.get(f"{family} types", 0))] for family in _FAMILIES
        }
        self.commented = title.partition(_COMMENTS_KEY)[2].split(",")[0].split()
        for name in set(self.commented) - set(_IN_COMMENTS):
            raise lines.error(f"the atom comment {name!r} is not known. Use {', '.join(_IN_COMMENTS)}.", 1)
        units = re.search(r"units = (\w+)", title)
        boundary = re.search(r"boundary = ([pf]( [pf]){1,2})\b", title)
        self.header = Header(
            Box(bounds[:, 1] - bounds[:, 0], bounds[:, 0], tilt, periodic_flags(boundary[1] if boundary else "p p p")),
            self.counts["atoms"],
            units=units[1] if units else None,
            types=self.names["atom"],
            images_known=False,
            term_types={kind: self.names[kind[:-1]] for kind in TERM_WIDTHS if self.counts.get(kind)},
        )

    def sections(self) -> Chunks:
        seen = set()
        coefficient_titles = {f"{name} Coeffs".lower(): name for name in _COEFFICIENT_FAMILIES}
        while line := self.lines.next_content():
            title, _, comment = line.partition("#")
            title, style = " ".join(title.lower().split()), (comment.split() or [""])[0]
            if title in seen:
                raise self.lines.error(f"the section {shown(line)} occurs twice. Remove one.")
            seen.add(title)
            if title == "atoms":
                yield from self._atoms(self._atom_style(comment))
            elif title == "velocities":
                for rows in self.lines.rows(self.header.count, "Velocities"):
                    table = rows.parse([("id", int), *((name, float) for name in ("vx", "vy", "vz"))])
                    yield "velocities", {"id": table["id"], "velocity": vectors(table, ("vx", "vy", "vz"))}
            elif title in TERM_WIDTHS:
                yield from self._terms(title)
            elif title == "masses":
                for rows in self.lines.rows(len(self.names["atom"]), "Masses"):
                    table = rows.parse([("type", NAME), ("mass", float)])
                    rows.require(table["mass"] > 0, "a mass must be greater than 0")
                    self.header.masses |= dict(
                        zip(self._indices(rows, table["type"], "atom").tolist(), table["mass"].tolist(), strict=True)
                    )
            elif title.removesuffix(" type labels") in _FAMILIES:
                self._labels(title.split()[0])
            elif title in coefficient_titles:
                self._coefficients(coefficient_titles[title], style)
            else:
                raise self.lines.error(
                    f"expected a section such as Atoms or Bonds, but found {shown(line)}. "
                    "Check the counts in the header."
                )
        for kind in ("atoms", *TERM_WIDTHS):
            if self.counts.get(kind) and kind not in seen:
                raise InputError(
                    f"{self.lines.path}: the header promises {self.counts[kind]} {kind}, but there is no "
                    f"{kind.title()} section. Is it cut short?"
                )

    def _indices(self, rows: Rows, types: NDArray, family: str) -> NDArray:
        names = self.names[family]
        if types.dtype.kind == "U":
            index = {str(k + 1): k for k in range(len(names))} | {name: k for k, name in enumerate(names)}
            indices = np.array([index.get(name, -1) for name in types.tolist()])
        else:
            indices = types - 1
        rows.require(
            (indices >= 0) & (indices < len(names)),
            f"the type is not one of the {len(names)} {family} types in the header",
        )
        return indices

    def _labels(self, family: str) -> None:
        names = self.names[family]
        for rows in self.lines.rows(len(names), "Type Labels"):
            table = rows.parse([("type", int), ("label", NAME)])
            for row, (index, label) in enumerate(
                zip(self._indices(rows, table["type"], family), table["label"].tolist(), strict=True)
            ):
                if not _LABEL.fullmatch(str(label)) or label in names:
                    raise rows.error(row, f"the label {label!r} begins with a digit or *, or is used twice")
                names[index] = label

    def _coefficients(self, name: str, style: str) -> None:
        family, keys = _COEFFICIENT_FAMILIES[name], 1 + (name == "PairIJ")
        count = len(self.names[family])
        kept: list[str] = []
        for rows in self.lines.rows(count * (count + 1) // 2 if keys == 2 else count, f"{name} Coeffs"):
            words = [rows.words(row) for row in range(len(rows.lines))]
            types = [self._indices(rows, np.array([(row + [""])[k] for row in words]), family) + 1 for k in range(keys)]
            kept += [" ".join([*map(str, numbers), *row[keys:]]) for *numbers, row in zip(*types, words, strict=True)]
        self.header.coefficients[f"{name} Coeffs"] = {"style": style, "rows": kept}

    def _atom_style(self, comment: str) -> str | None:
        """The style that the comment after Atoms names. Several other words are a remark, such as column titles."""
        words = re.sub(r"^\s*(atom[_ ])?style\b[\s:=]*", "", comment.lower()).split()
        style = re.sub(r"/kk(/device|/host)?$", "", words[0]) if words else None
        if style in _STYLES:
            return style
        if len(words) == 1 or style in _OTHER_STYLES.split():
            raise self.lines.error(
                f"the atom style {style!r} is not read. Write the file in one of: {', '.join(_STYLES)}."
            )
        return None

    def _style_by_columns(self, rows: Rows) -> str:
        """For a file that names none. It warns where another style of LAMMPS would fit as well."""
        width = len(rows.words(0))
        if width not in range(5, 11):
            raise rows.error(0, f"no known atom style has {width} columns. Those read are {', '.join(_STYLES)}.")
        if width in (5, 8):
            return "atomic"
        types = {*self.names["atom"], *map(str, range(1, len(self.names["atom"]) + 1))}
        second_is_type, third_is_type = (
            all(set(rows.words(row)[k : k + 1]) <= types for row in range(len(rows.lines))) for k in (1, 2)
        )
        if width in (6, 9) and not third_is_type and not self.header.term_types:
            return "charge"
        style, other = ("molecular", "charge") if width in (6, 9) else ("full", "sphere")
        if second_is_type and third_is_type and not self.header.term_types:
            self.header.warnings.append(
                f"Atoms names no style, and was read as {style}, though {other} has as many columns. "
                f"Name it, as in `Atoms # {style}`."
            )
        return style

    def _atoms(self, style: str | None) -> Chunks:
        layout: list[tuple[str, object]] = []
        for rows in self.lines.rows(self.header.count, "Atoms"):
            if not layout:
                names = _STYLES[style or self._style_by_columns(rows)]
                layout = [*((name, _KINDS[name]) for name in names), *((axis, float) for axis in "xyz")]
                layout += [(flag, int) for flag in ("ix", "iy", "iz") if len(rows.words(0)) > len(names) + 3]
            table = rows.parse(layout)
            rows.require(table["id"] >= 0, "an id cannot be negative")
            columns: Columns = {name: table[name] for name in ("id", "molecule", "charge") if name in table}
            columns |= {"type": self._indices(rows, table["type"], "atom"), "position": vectors(table, "xyz")}
            if "ix" in table:
                columns["image"] = vectors(table, ("ix", "iy", "iz"))
                self.header.images_known |= bool(
                    columns["image"].any()
                )  # all zeros is what tools write when they have none
            yield "particles", columns | self._names(rows)

    def _names(self, rows: Rows) -> Columns:
        """The columns that the comments of these atoms hold."""
        if not self.commented:
            return {}
        comments = [line.partition("#")[2].split() for line in rows.lines]
        rows.require(
            np.array([len(words) == len(self.commented) for words in comments]),
            f"the atom lacks its comment `# {' '.join(self.commented)}`. "
            f"Add it, or remove `{_COMMENTS_KEY} ...` from line 1",
        )
        columns = dict(zip(self.commented, np.array(comments).T, strict=True))
        if "residue" in columns:
            numbers = [number + "\n" for number in columns["residue"].tolist()]
            columns |= Rows(self.lines, numbers, rows.numbers, "comments").parse([("residue", int)])
        return columns | {
            name: self.header.index_names(name, columns[name]) for name in NAME_COLUMNS if name in columns
        }

    def _terms(self, kind: str) -> Chunks:
        atoms = [f"atom{k + 1}" for k in range(TERM_WIDTHS[kind])]
        for rows in self.lines.rows(self.counts.get(kind, 0), kind.title()):
            table = rows.parse([("id", None), ("type", NAME), *((atom, int) for atom in atoms)])
            yield (
                kind,
                {
                    "rows": np.column_stack(
                        [self._indices(rows, table["type"], kind[:-1]), *(table[atom] for atom in atoms)]
                    )
                },
            )


def type_numbers(names: list[str]) -> list[int]:
    """The number that a data file gives each type: its name, if all names are such numbers."""
    if all(name.isdecimal() and 0 < int(name) <= MOST_TYPES for name in names):
        return [int(name) for name in names]
    return list(range(1, len(names) + 1))


def are_labels(names: list[str]) -> bool:
    """LAMMPS takes ASCII alone, and gives a meaning to quotes and to $."""
    return all(_LABEL.fullmatch(name) and re.fullmatch(r"[!%-~]+", name) for name in names)


def atom_style(system: System) -> str:
    if "charge" in system.particles:
        return "full" if "molecule" in system.particles or system.term_types else "charge"
    return "molecular" if "molecule" in system.particles or system.term_types else "atomic"


def write_data(system: System, path: Path, with_units: bool = True) -> None:
    """Collective."""
    comm, box = system.comm, system.box
    families = {"atom": system.types} | {kind[:-1]: names for kind, names in system.term_types.items()}
    numbers = {family: np.array(type_numbers(names), np.int64) for family, names in families.items()}
    commented = [name for name in _IN_COMMENTS if name in system.particles]
    title = "LAMMPS data file written by hpccg"
    if with_units:
        title += f", units = {system.units.name}"
    if box.closed_axes:
        title += f", boundary = {box.boundary}"
    if commented:
        title += f", {_COMMENTS_KEY} {' '.join(commented)}"
    head = [title, "", f"{system.size} atoms"]
    head += [f"{system.count_terms(kind)} {kind}" for kind in system.term_types]
    head += [f"{numbers[family].max(initial=0)} {family} types" for family in families]
    head += [
        "",
        *(
            f"{low} {low + length} {axis}lo {axis}hi"
            for axis, low, length in zip("xyz", box.origin.tolist(), box.lengths.tolist(), strict=True)
        ),
    ]
    if box.tilt.any():
        head.append(f"{' '.join(map(str, box.tilt.tolist()))} xy xz yz")
    for family, names in families.items():
        if names and are_labels(names):
            head += ["", f"{family.title()} Type Labels", "", *(f"{k} {name}" for k, name in enumerate(names, start=1))]
        elif list(map(str, numbers[family])) != names:
            log.warning(
                "%s: LAMMPS cannot name %s types %s, so they are numbered from 1", path, family, ", ".join(names)
            )
    if system.has_masses():
        masses = system.type_masses()
        if comm.any(not np.allclose(masses[system.particles["type"]], system.particles["mass"], rtol=1e-9)):
            log.warning("%s: a data file has one mass for each type, so the mean was written", path)
        by_number = dict(zip(numbers["atom"].tolist(), np.where(masses > 0, masses, LEAST_MASS).tolist(), strict=True))
        head += ["", "Masses", "", *(f"{k} {by_number.get(k, 1.0)}" for k in range(1, max(by_number) + 1))]
    for title, section in system.coefficients.items():
        if _COEFFICIENT_FAMILIES[title.split()[0]] in families:
            head += ["", title + (f" # {section['style']}" if section["style"] else ""), "", *section["rows"]]
    style = atom_style(system)
    wanted = ("id", "type", "molecule", "charge", "position", "image", "velocity", *commented)
    atoms = sort_rows(comm, {name: values for name, values in system.particles.items() if name in wanted}, "id")
    id_shift = int(comm.any((atoms["id"] == 0).any()))  # LAMMPS counts from 1
    atoms |= {"id": atoms["id"] + id_shift, "type": numbers["atom"][atoms["type"]]}
    atoms.setdefault("molecule", np.zeros_like(atoms["id"]))
    atoms |= {column: as_words(names)[atoms[column]] for column, names in system.names.items()}
    fields = [atoms[name] for name in (*_STYLES[style], "position", "image") if name in atoms]
    if commented:
        fields += [np.full(len(atoms["id"]), "#"), *(atoms[name] for name in commented)]
    with SharedText(comm, path) as file:
        file.write("\n".join([*head, "", f"Atoms # {style}", "", ""]))
        file.write_rows(*fields)
        if "velocity" in atoms:
            file.write("\nVelocities\n\n")
            file.write_rows(atoms["id"], atoms["velocity"])
        for kind in system.term_types:
            terms = system.terms(kind)
            rows = sort_rows(
                comm, {str(k): column for k, column in enumerate(terms.T)}, *map(str, range(1, terms.shape[1])), "0"
            )
            serial = comm.offset(len(rows["0"])) + 1 + np.arange(len(rows["0"]))
            if system.count_terms(kind):
                file.write(f"\n{kind.title()}\n\n")
                file.write_rows(serial, numbers[kind[:-1]][rows.pop("0")], *(ids + id_shift for ids in rows.values()))
