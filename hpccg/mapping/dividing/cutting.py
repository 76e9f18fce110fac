"""Cut a molecule along its bonds into groups of a given number of atoms."""

from hpccg.errors import InputError
from hpccg.mapping.dividing.graph import MoleculeGraph, Neighbours, breadth_first, is_connected, pieces_of, tree_centres


def consecutive(graph: MoleculeGraph, size: int) -> list[list[int]]:
    if graph.size % size:
        raise InputError(
            f"mapping: {graph.title} has {graph.size} atoms, which is no multiple of size = {size}, and no bonds to "
            "cut it along. Give a `system.file` that lists the bonds, or choose the atoms with `types`."
        )
    return [list(range(start, start + size)) for start in range(0, graph.size, size)]


def has_connected_blocks(graph: MoleculeGraph, size: int) -> bool:
    """Whether consecutive atoms make groups that are connected, as far as the bonds are known."""
    if graph.size % size:
        return False
    return not graph.bonds or all(is_connected(block, graph.neighbours) for block in consecutive(graph, size))


def cut(graph: MoleculeGraph, size: int) -> list[list[int]]:
    """Connected groups that hold every atom once.

    They grow from the free ends inwards, and each is closed once it has `size` atoms. So the remainder is in the
    middle, and no end is preferred. If a tree can be cut into connected groups of exactly that size, these are they.
    """
    if graph.size <= size:
        return [list(range(graph.size))]
    if not graph.bonds:
        return consecutive(graph, size)
    return [group for piece in pieces_of(graph.neighbours) for group in _cut_piece(graph, piece, size)]


def _cut_piece(graph: MoleculeGraph, piece: list[int], size: int) -> list[list[int]]:
    """The groups of a chain, and their atoms, are in order along it. Other groups have their atoms in order of type."""
    groups = _from_the_ends(_spanning_tree(graph, piece), piece[0], size)
    if chain := graph.along_chain(piece):
        place = {atom: k for k, atom in enumerate(chain)}
        return sorted((sorted(group, key=place.__getitem__) for group in groups), key=lambda group: place[group[0]])
    return sorted((sorted(group, key=lambda atom: (graph.types[atom], atom)) for group in groups), key=min)


def _spanning_tree(graph: MoleculeGraph, piece: list[int]) -> Neighbours:
    """Rings are opened where the colours of the atoms say. The ids decide only between symmetric atoms."""
    if len(graph.inner_bonds(piece)) < len(piece):
        return graph.neighbours
    by_colour = graph.local_colours.__getitem__
    parent = breadth_first(min(piece, key=by_colour), [sorted(each, key=by_colour) for each in graph.neighbours])[1]
    tree: list[list[int]] = [[] for _ in range(graph.size)]
    for atom, other in parent.items():
        if other >= 0:
            tree[atom].append(other)
            tree[other].append(atom)
    return tree


def _from_the_ends(tree: Neighbours, atom: int, size: int) -> list[list[int]]:
    centres = tree_centres(atom, tree)
    order, parent = breadth_first(centres[0], tree)
    growing = {atom: [atom] for atom in order}
    groups = []
    for atom in reversed(order):
        if len(growing[atom]) >= size:
            groups.append(growing.pop(atom))
        elif atom not in centres:
            growing[parent[atom]] += growing.pop(atom)
    left = list(growing.values())
    if len(left) == 2 and len(left[0]) + len(left[1]) <= size:
        left = [left[0] + left[1]]
    return groups + left
