"""Stereo elements: the handedness of a centre, and cis or trans at a planar bond. Each is the sign of a measure."""

import itertools

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.library.template import Template, partners_of

HAND, SIDE = 0, 1  # the two measures
LEAST_VOLUME = 0.3  # that a centre has in every sample, if it cannot invert. A tetrahedral one has 0.77
LEAST_COSINE = 0.7  # likewise, of the dihedral at a bond that cannot turn
TRIGONAL_COSINE = -0.44  # of 116°. The angles at a double bond are wider, and those of an alkane narrower


def _dot(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("...d,...d->...", a, b)[..., None]


def _unit(vectors: NDArray) -> tuple[NDArray, NDArray]:
    lengths = np.maximum(np.sqrt(_dot(vectors, vectors)), 1e-12)
    return vectors / lengths, lengths


def _volume(points: NDArray) -> tuple[NDArray, NDArray]:
    """The triple product of the unit vectors from the second point to the three others."""
    arms, lengths = _unit(points[..., [0, 2, 3], :] - points[..., 1:2, :])
    normals = np.cross(np.roll(arms, -1, axis=-2), np.roll(arms, -2, axis=-2))
    volume = _dot(arms, normals)
    slopes = (normals - volume * arms) / lengths
    return volume[..., 0, 0], np.insert(slopes, 1, -slopes.sum(axis=-2), axis=-2)


def _cosine(points: NDArray) -> tuple[NDArray, NDArray]:
    """The cosine of the dihedral, which is 1 for cis."""
    first, middle, last = np.moveaxis(np.diff(points, axis=-2), -2, 0)
    (m, m_length), (n, n_length) = _unit(np.cross(first, middle)), _unit(np.cross(middle, last))
    cosine = _dot(m, n)
    by_m, by_n = (n - cosine * m) / m_length, (m - cosine * n) / n_length
    by_first, by_last = np.cross(middle, by_m), np.cross(by_n, middle)
    by_middle = np.cross(by_m, first) + np.cross(last, by_n)
    return cosine[..., 0], np.stack([-by_first, by_first - by_middle, by_middle - by_last, by_last], axis=-2)


def measure(kinds: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """For elements of these kinds, each with four points: their measures, and the gradients of those."""
    values, gradients = np.zeros(len(kinds)), np.zeros(points.shape)
    for kind, function in ((HAND, _volume), (SIDE, _cosine)):
        values[kinds == kind], gradients[kinds == kind] = function(points[kinds == kind])
    return values, gradients


def _in_samples(template: Template, row: tuple[int, ...]) -> NDArray:
    function = _volume if row[0] == HAND else _cosine
    return function(template.samples[:, list(row[1:])].astype(float))[0]


def _has_twins(template: Template, partners: list[list[int]], atom: int) -> bool:
    """Whether two of its partners are alike and end there, as in CH2, so that swapping them changes nothing."""
    ends = [template.atoms["type"][each] for each in partners[atom] if len(partners[each]) == 1]
    return len(set(ends)) < len(ends)


def _is_trigonal(template: Template, ends: tuple[int, int], atom: int) -> bool:
    arms = _unit(template.samples[:, list(ends)] - template.samples[:, [atom]])[0]
    return bool(_dot(arms[:, 0], arms[:, 1]).mean() < TRIGONAL_COSINE)


def _candidates(template: Template) -> list[tuple[int, ...]]:
    """Only an atom with an angle term can be a centre, and only a bond with a dihedral term can be planar."""
    has_mass = template.atoms["mass"] > 0
    bonds = template.members("bonds")
    partners = partners_of(template.size, bonds[has_mass[bonds].all(axis=1)])
    rows: list[tuple[int, ...]] = []
    for centre in sorted(set(template.members("angles", 3)[:, 1].tolist())):
        if len(partners[centre]) in (3, 4) and not _has_twins(template, partners, centre):
            rows += [(HAND, a, centre, b, c) for a, b, c in itertools.combinations(partners[centre], 3)]
    torsions = np.concatenate([template.members(family, 4) for family in ("dihedrals", "impropers")])
    for b, c in sorted(set(map(tuple, np.sort(torsions[:, 1:3], axis=1).tolist()))):
        if c not in partners[b] or any(len(partners[atom]) not in (2, 3) for atom in (b, c)):
            continue
        if _has_twins(template, partners, b) or _has_twins(template, partners, c):
            continue
        for a, d in itertools.product(set(partners[b]) - {c}, set(partners[c]) - {b}):
            if a != d and _is_trigonal(template, (a, c), b) and _is_trigonal(template, (b, d), c):
                rows.append((SIDE, a, b, c, d))
    return sorted(rows)


def stereo_elements(template: Template) -> tuple[NDArray, NDArray]:
    """Rows of a measure and four atoms, whose sign the fine run could not change; and whether it is +, by sample."""
    rows, signs = [], []
    for row in _candidates(template):
        values = _in_samples(template, row)
        if np.abs(values).min() > (LEAST_VOLUME if row[0] == HAND else LEAST_COSINE):
            rows.append(row)
            signs.append(values > 0)
    return np.array(rows, np.int64).reshape(-1, 5), np.array(signs, bool).reshape(-1, len(template.samples)).T
