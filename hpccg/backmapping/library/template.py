"""One kind of fine molecule: its atoms, its terms, its sites and some of its conformations."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Columns

NUMBERED = ("molecule", "residue")  # columns that count on from one molecule to the next, and from 0 in a template


@dataclass
class Template:
    """Atoms and sites are counted from 0 within the molecule, in the order of their ids.

    Attributes:
        atoms: their `type` and `mass`, and where known their `charge`, names, `molecule` and `residue`.
            `sites` has the sites of each, padded with -1, and `weights` its weight in them. An atom that the mapping
            leaves out goes with the site that it is bonded to, at a weight of 0.
        terms: for each family of terms or of ties, rows of a type and atoms.
        site_types: indices into the library's names of the sites.
        site_bonds: pairs of sites, the lower first, in ascending order.
        count: of such molecules in the fine run.
        samples: the positions of the atoms in each conformation, with the molecule whole.
    """

    atoms: Columns
    terms: dict[str, NDArray]
    site_types: NDArray
    site_bonds: NDArray
    count: int = 0
    samples: NDArray = field(default_factory=lambda: np.zeros((0, 0, 3)))

    @property
    def size(self) -> int:
        return len(self.atoms["type"])

    @property
    def home(self) -> NDArray:
        """For each atom, the site whose fragment it is in."""
        return self.atoms["sites"][:, 0]

    @property
    def shares_atoms(self) -> bool:
        return bool((self.atoms["sites"][:, 1:] >= 0).any())

    def members(self, family: str, width: int = 2) -> NDArray:
        """The atoms of each term of a family, which it need not have."""
        return self.terms[family][:, 1:] if family in self.terms else np.zeros((0, width), np.int64)

    @cached_property
    def centres(self) -> NDArray:
        """The positions of the sites in each conformation."""
        atoms, places = np.nonzero(self.atoms["sites"] >= 0)
        weighted = self.samples[:, atoms] * self.atoms["weights"][atoms, places, None]
        centres = np.zeros((len(self.samples), len(self.site_types), 3))
        np.add.at(centres.swapaxes(0, 1), self.atoms["sites"][atoms, places], weighted.swapaxes(0, 1))
        return centres


def partners_of(count: int, pairs: NDArray) -> list[list[int]]:
    """For each of so many atoms or sites, those that these pairs join it to, in ascending order."""
    partners: list[set[int]] = [set() for _ in range(count)]
    for first, second in pairs.tolist():
        partners[first].add(second)
        partners[second].add(first)
    return [sorted(each) for each in partners]
