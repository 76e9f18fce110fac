"""The internal distances of a Kremer-Grest melt that LAMMPS equilibrates by swapping bonds between chains.

Plain dynamics would take many Rouse times. The swaps are those of its `fix bond/swap`.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import hpccg
from hpccg.interop.importing.programs import run_program
from hpccg.parallel.comm import Comm

DENSITY = 0.85
BLOCKS = 10
SCRIPT = """\
units lj
atom_style molecular
special_bonds fene
read_data melt.data
pair_style lj/cut 1.122462048
pair_modify shift yes
pair_coeff * * 1.0 1.0
bond_style fene
bond_coeff * 30.0 1.5 1.0 1.0
neighbor 0.4 bin
neigh_modify every 1 delay 0
comm_modify cutoff 2.0
fix move all nve
fix bath all langevin 1.0 1.0 2.0 1
timestep 0.003
run 1000
fix swap all bond/swap 10 1.0 1.3 1
timestep 0.01
thermo_style custom step temp press f_swap[1]
thermo 10000
run {settling}
compute links all property/local batom1 batom2
dump beads all custom 500 beads.dump id x y z
dump_modify beads sort id
dump links all local 500 links.dump c_links[1] c_links[2]
run {steps}
print done file done.txt
"""


def run_melt(folder: Path, count: int, length: int, steps: int) -> None:
    """On this process alone."""
    melt = hpccg.build_chains(count, length, DENSITY, comm=Comm())
    hpccg.push_off(melt, 0.97)
    melt.draw_velocities(1.0)
    place = (melt.particles["id"] - 1) % length
    melt.particles["molecule"] = 1 + np.minimum(place, length - 1 - place)  # so that a swap keeps the lengths
    folder.mkdir(parents=True, exist_ok=True)
    hpccg.write(melt, folder / "melt.data")
    (folder / "in.melt").write_text(SCRIPT.format(settling=steps // 5, steps=steps))
    done = run_program(["lmp", "-in", "in.melt"], folder)
    if done.returncode:
        raise hpccg.SimulationError(f"LAMMPS failed:\n{done.stdout[-2000:]}")


def _frames(path: Path) -> list[NDArray]:
    return [np.loadtxt(text.splitlines()[9:]) for text in path.read_text().split("ITEM: TIMESTEP")[1:]]


def _chains(links: NDArray, length: int) -> NDArray:
    """The rows of each chain's beads, in order along it."""
    partners: list[list[int]] = [[] for _ in range(links.max() + 1)]
    for first, second in links.tolist():
        partners[first].append(second)
        partners[second].append(first)
    chains = [[bead, others[0]] for bead, others in enumerate(partners) if len(others) == 1]
    for chain in chains:
        while len(chain) < length:
            chain.append(sum(partners[chain[-1]]) - chain[-2])
    return np.array([chain for chain in chains if chain[0] < chain[-1]])


def mapped_distances(folder: Path, length: int, group: int, separations: list[int]) -> tuple[NDArray, NDArray]:
    """R²(n)/n of the centres of so many beads, and its standard error from blocks of time."""
    samples = []
    for beads, links in zip(_frames(folder / "beads.dump"), _frames(folder / "links.dump"), strict=True):
        side = (len(beads) / DENSITY) ** (1 / 3)
        bonds = np.diff(beads[_chains(links.astype(int) - 1, length), 1:], axis=1)
        bonds -= side * np.rint(bonds / side)
        chains = np.cumsum(np.pad(bonds, ((0, 0), (1, 0), (0, 0))), axis=1)
        sites = chains.reshape(len(chains), -1, group, 3).mean(axis=2)
        samples.append([((sites[:, n:] - sites[:, :-n]) ** 2).sum(axis=2).mean() / n for n in separations])
    blocks = np.array([block.mean(axis=0) for block in np.array_split(np.array(samples), BLOCKS)])
    return blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / np.sqrt(BLOCKS)
