"""Fill a box with copies of molecules."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive, whole
from hpccg.parallel.launch import as_comm
from hpccg.parallel.tables import concatenate, sort_rows
from hpccg.system.box import Box
from hpccg.system.builders import box_of_volume
from hpccg.system.groups import Groups
from hpccg.system.limits import require_room
from hpccg.system.system import NAME_COLUMNS, System, index_names
from hpccg.system.topology import term_rows

GRAMS_PER_CM3 = 1.66053906660  # for 1 g/mol in 1 Å³
ROUNDS = 300


class _Template:
    """One molecule, whole and centred, on every rank."""

    def __init__(self, system: System) -> None:
        comm = system.comm
        system.require_masses()
        ids = sort_rows(
            comm, {"id": system.particles["id"], "all": np.zeros(system.particles.count, np.int64)}, "all", "id"
        )["id"]
        members = Groups(system, ids, 0 * ids).collect(system, [])
        position = np.concatenate(comm.allgather(members["position"] + members["image"] @ system.box.cell))
        self.system, self.position = system, position - position.mean(axis=0)
        self.columns = system.gather(*(name for name in ("type", "mass", "charge") if name in system.particles))
        self.residues = np.ones(system.size, np.int64)  # counted from 1
        if "residue" in system.particles:
            numbers = system.gather("residue")["residue"]
            self.residues = numbers - numbers.min() + 1
        self.terms = {family: np.concatenate(comm.allgather(system.terms(family))) for family in system.term_types}
        for rows in self.terms.values():
            rows[:, 1:] = np.searchsorted(self.columns["id"], rows[:, 1:])


def _merged_types(lists: list[list[str]]) -> tuple[list[str], list[NDArray]]:
    """Named types are shared between the molecules, and numbered ones are numbered on. Returns each list's indices."""
    if all(name.isdecimal() for names in lists for name in names):
        ends = np.cumsum(list(map(len, lists)))
        return [str(k + 1) for k in range(ends[-1])], [
            np.arange(end - len(names), end) for names, end in zip(lists, ends, strict=True)
        ]
    merged = list(dict.fromkeys(name for names in lists for name in names))
    return merged, [np.array([merged.index(name) for name in names], np.int64) for names in lists]


def _merged_names(templates: list[_Template], column: str) -> tuple[list[str], list[NDArray]]:
    """The names of a column, and each molecule's indices. One with no such names takes its types, or its own number."""
    labels = []
    for k, template in enumerate(templates):
        system = template.system
        if column in system.names:
            labels.append(np.array(system.names[column])[system.gather(column)[column]])
        elif column == "atom_name":
            labels.append(np.array(system.types)[template.columns["type"]])
        else:
            labels.append(np.full(system.size, str(k + 1)))
    names, indices = index_names(np.concatenate(labels))
    return names, np.split(indices, np.cumsum([len(each) for each in labels])[:-1])


def _merged_coefficients(templates: list[_Template], indices: dict[str, list[NDArray]]) -> dict[str, Any]:
    """The Coeffs sections that every molecule with such types has."""
    merged = {}
    for title, family in [
        ("Pair Coeffs", "atoms"),
        *((f"{family[:-1].title()} Coeffs", family) for family in indices if family != "atoms"),
    ]:
        sections = [
            (each.system.coefficients.get(title, {}), index)
            for each, index in zip(templates, indices[family], strict=True)
            if len(index)
        ]
        if all(section for section, _ in sections):
            rows = {
                index[int(row.split()[0]) - 1]: row.split()[1:]
                for section, index in sections
                for row in section["rows"]
            }
            merged[title] = {
                "style": sections[0][0]["style"],
                "rows": [" ".join([str(k + 1), *rows[k]]) for k in sorted(rows)],
            }
    return merged


def _with_images(box: Box, position: NDArray, reach: float) -> tuple[NDArray, NDArray]:
    """Of positions in the box: they and their images within `reach` of it, and the row that each is a copy of."""
    fractions, margin = position @ box.inverse, reach / box.heights
    shifts = np.array(list(itertools.product(*(range(-n, n + 1) for n in np.ceil(margin).astype(int)))))
    rows = [np.flatnonzero((np.abs(fractions + shift - 0.5) <= 0.5 + margin).all(axis=1)) for shift in shifts]
    images = [position[near] + shift @ box.cell for near, shift in zip(rows, shifts, strict=True)]
    return np.concatenate(images), np.concatenate(rows)


def _poses(shapes: list[NDArray], counts: Sequence[int], box: Box, seed: int) -> tuple[NDArray, NDArray]:
    """Centres and rotations. From a lattice, random rigid moves are tried, and kept where they lessen the overlap."""
    from scipy.spatial import cKDTree
    from scipy.spatial.transform import Rotation

    rng, total = np.random.default_rng(seed), sum(counts)
    across = int(np.ceil(total ** (1 / 3) - 1e-9))
    centres = rng.permutation(np.indices((across,) * 3).reshape(3, -1).T)[:total] @ box.cell / across
    turns = Rotation.from_quat(rng.normal(size=(total, 4))).as_matrix()
    atoms = np.concatenate([np.tile(shape, (count, 1)) for shape, count in zip(shapes, counts, strict=True)])
    owner = np.arange(total).repeat(np.repeat(list(map(len, shapes)), counts))
    reach = 1.1 * (box.volume / len(atoms)) ** (1 / 3)

    def places(centres: NDArray, turns: NDArray, rows: Any) -> NDArray:
        position = centres[owner[rows]] + np.einsum("nab,nb->na", turns[owner[rows]], atoms[rows])
        return position - box.turns(position) @ box.cell

    for round_ in range(ROUNDS):
        rows, size = np.flatnonzero((rng.random(total) < 0.3)[owner]), rng.random((total, 1)) * (1 - round_ / ROUNDS)
        moved = centres + 0.4 * reach * size * rng.normal(size=(total, 3))
        turned = Rotation.from_rotvec(size**2 * rng.normal(size=(total, 3))).as_matrix() @ turns
        images, originals = _with_images(box, places(centres, turns, slice(None)), reach)
        others, overlaps = cKDTree(images), []
        for pose in ((centres, turns), (moved, turned)):
            near = cKDTree(places(*pose, rows)).sparse_distance_matrix(others, reach, output_type="ndarray")
            near = near[owner[rows[near["i"]]] != owner[originals[near["j"]]]]
            overlaps.append(np.bincount(owner[rows[near["i"]]], (reach - near["v"]) ** 4, total))
        better = overlaps[1] < overlaps[0]
        centres[better], turns[better] = moved[better], turned[better]
    return centres, turns


def build_molecules(
    molecules: Sequence[System],
    counts: Sequence[int],
    density: float,
    *,
    shape: str = "cube",
    seed: int = 1,
    comm: Any = None,
) -> System:
    """A box with so many copies of each molecule, which keep their shape. Minimise it before a run. Collective.

    Types with names are shared between the molecules. Numbered ones are numbered on, with their Coeffs.

    Args:
        molecules: each a system that holds one.
        density: of mass: in g/cm³, in real units.
        shape: of the box: "cube", "dodecahedron" or "octahedron".
    """
    if not molecules or len(counts) != len(molecules):
        raise InputError(f"counts must have a number for each of the {len(molecules)} molecules")
    first, ranks = molecules[0], molecules[0].comm if comm is None else as_comm(comm)
    if any(each.units != first.units or each.box.dimensions != 3 for each in molecules):
        raise InputError("the molecules must have three dimensions and the same units")
    templates, counts = [_Template(each) for each in molecules], [whole("counts", count) for count in counts]
    sizes = [count * len(each.position) for each, count in zip(templates, counts, strict=True)]
    require_room(ranks, sum(sizes), "counts")
    mass = sum(count * each.columns["mass"].sum() for each, count in zip(templates, counts, strict=True))
    volume = mass * (GRAMS_PER_CM3 if first.units.name == "real" else 1.0) / positive("density", density)
    box = box_of_volume(shape, volume)
    centres, turns = ranks.on_root(
        lambda: _poses([each.position for each in templates], counts, box, whole("seed", seed, 0))
    )
    families = list(dict.fromkeys(family for each in templates for family in each.terms))
    merged = {"atoms": _merged_types([each.types for each in molecules])}
    merged |= {family: _merged_types([each.term_types.get(family, []) for each in molecules]) for family in families}
    named = [column for column in NAME_COLUMNS if any(column in each.names for each in molecules)]
    names = {column: _merged_names(templates, column) for column in named}
    last_residue = 0
    parts, terms = [], {family: [term_rows(family, None)] for family in families}
    for k, template in enumerate(templates):
        copies, length = np.arange(ranks.rank, counts[k], ranks.size), len(template.position)
        firsts, poses = sum(sizes[:k]) + 1 + copies * length, sum(counts[:k]) + copies
        own = (
            {"charge": np.zeros(length)} | template.columns | {"type": merged["atoms"][1][k][template.columns["type"]]}
        )
        own |= {column: indices[k] for column, (_, indices) in names.items()}
        residues = last_residue + copies[:, None] * template.residues.max() + template.residues
        last_residue += counts[k] * template.residues.max()
        parts.append(
            {name: np.tile(values, len(copies)) for name, values in own.items()}
            | {
                "id": (firsts[:, None] + np.arange(length)).ravel(),
                "molecule": (poses + 1).repeat(length),
                "residue": residues.ravel(),
                "position": (centres[poses, None] + template.position @ turns[poses].swapaxes(1, 2)).reshape(-1, 3),
                "image": np.zeros((len(copies) * length, 3)),
            }
        )
        for family, rows in template.terms.items():
            kinds = np.tile(merged[family][1][k][rows[:, 0]], len(copies))
            terms[family].append(
                np.column_stack([kinds, (firsts[:, None, None] + rows[:, 1:]).reshape(-1, rows.shape[1] - 1)])
            )
    system = System(ranks, box, first.units, merged["atoms"][0], concatenate(parts))
    if not any("charge" in each.columns for each in templates):
        del system.particles["charge"]
    if not any("residue" in each.particles for each in molecules):
        del system.particles["residue"]
    system.names = {column: distinct for column, (distinct, _) in names.items()}
    system.particles["position"], system.particles["image"] = system.wrapped()
    for family in families:
        system.set_terms(family, merged[family][0], np.concatenate(terms[family]))
    system.set_special(**first.special)
    system.coefficients = _merged_coefficients(templates, {family: indices for family, (_, indices) in merged.items()})
    return system
