"""The bonds between sites, and the angles and dihedrals that they make."""

from numpy.typing import NDArray

from hpccg.system.bond_graph import distinct_bonds, implied_terms, set_terms_by_sequence
from hpccg.system.system import System


def join_sites(sites: System, pairs: NDArray, angles: bool, dihedrals: bool) -> None:
    """Bond these pairs of ids, which may repeat. Sites that share a term feel no pair force. Collective."""
    pairs = distinct_bonds(sites, pairs)
    weights = [0.0, float(not angles), float(not dihedrals)]
    sites.set_special(lj=weights, coulomb=weights)
    set_terms_by_sequence(sites, "bonds", pairs)
    if angles:
        set_terms_by_sequence(sites, "angles", implied_terms(sites, pairs, "angles"))
    if dihedrals:
        set_terms_by_sequence(sites, "dihedrals", implied_terms(sites, pairs, "dihedrals"))
