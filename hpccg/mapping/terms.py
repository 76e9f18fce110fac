"""The bonds between sites, and the angles and dihedrals that they make."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.mapping.dividing.layout import Layout
from hpccg.mapping.membership import Membership
from hpccg.mapping.table import MoleculeTable
from hpccg.system.bond_graph import distinct_bonds, implied_terms, set_terms_by_sequence
from hpccg.system.system import System, index_names
from hpccg.system.topology import term_rows


def join_sites(
    sites: System, pairs: NDArray, angles: bool, dihedrals: bool, pairs_across_dihedrals: bool = False
) -> None:
    """Bond these pairs of ids, which may repeat. Sites that share a term feel no pair force by default. Collective."""
    pairs = distinct_bonds(sites, pairs)
    weights = [0.0, float(not angles), float(pairs_across_dihedrals or not dihedrals)]
    sites.set_special(lj=weights, coulomb=weights)
    set_terms_by_sequence(sites, "bonds", pairs)
    if angles:
        set_terms_by_sequence(sites, "angles", implied_terms(sites, pairs, "angles"))
    if dihedrals:
        set_terms_by_sequence(sites, "dihedrals", implied_terms(sites, pairs, "dihedrals"))


def set_listed_terms(sites: System, table: MoleculeTable, layouts: Sequence[Layout], members: Membership) -> None:
    """Give the sites the terms that the layouts list, with the same rule for the pair forces. Collective."""
    listed = sites.comm.merge({(term.family, term.name) for layout in layouts for term in layout.terms}, set.union)
    weights = []
    for family in ("bonds", "angles", "dihedrals"):
        names = index_names(name for kind, name in listed if kind == family)[0]
        weights.append(0.0 if names else 1.0)
        rows = [term_rows(family, None)]
        for layout, molecules in zip(layouts, table.molecules_by_graph(), strict=True):
            for term in layout.terms:
                if term.family == family:
                    ids = members.site_ids[np.add.outer(members.first_sites[molecules], term.sites)]
                    rows.append(np.column_stack([np.full(len(ids), names.index(term.name)), ids]))
        if names:
            sites.set_terms(family, names, np.concatenate(rows))
    sites.set_special(lj=weights, coulomb=weights)
