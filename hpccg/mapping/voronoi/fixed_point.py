"""Move the sites until each is the centroid of its cell."""

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import stream_key, uniforms
from hpccg.errors import InputError, SimulationError
from hpccg.mapping.voronoi.cells import MOST_ITERATIONS, Cells
from hpccg.parallel.tables import smallest
from hpccg.system.box import Box

MOST_STEPS = 1000
LONGEST_MOVE = 0.1  # in cell radii, as are the next two
SWITCH = 1e-3  # the offset below which the steps approach Newton's
CROWDED = 0.8  # two sites in one place are a fixed point too, so closer ones are pushed apart
PATIENCE, SHAKE = 60, 0.6  # steps close by with no progress, after which the sites are shaken by so many radii
REPULSION, PLAIN_COUPLING = 0.08, 0.9
FAR_ITERATIONS = 100  # far off, the matrix can be indefinite, and a plain step is better than a long solve
SITES_PER_LAGGARD, LAG = 200, 10  # a large system always has a few sites that are sliding into new places


def even_start(box: Box, ids: NDArray, count: int, seed: int) -> NDArray:
    """Points in even rows, and the rows in even planes, a little shaken. They suit any count and any box."""
    dimensions, place, size = box.dimensions, ids - 1, np.full(len(ids), count)
    fractions = np.full((len(ids), 3), 0.5)
    noise, stagger = uniforms(stream_key(seed, "voronoi start"), ids) - 0.5, 0.0
    for d in range(dimensions):
        rest = box.lengths[d:dimensions]
        parts = np.maximum(np.rint(rest[0] * (size / rest.prod()) ** (1 / len(rest))), 1).astype(np.int64)
        part = place * parts // size
        first, last = -(-part * size // parts), -(-(part + 1) * size // parts)
        fractions[:, d] = (first + (last - first) * (0.25 + stagger % 1 + 0.3 * noise[:, d])) / size
        place, size, stagger = place - first, last - first, stagger + 0.5 * part
    return (box.origin + fractions @ box.cell) * (np.arange(3) < dimensions)


def require_covered(cells: Cells) -> None:
    """Collective."""
    sites, strays = cells.sites, cells.strays()
    empty = sites.particles["id"][cells.owned <= 0]
    if not sites.comm.any(len(empty) + len(strays)):
        return
    if (site := smallest(sites.comm, empty)) is not None:
        raise InputError(
            f"mapping: at step {sites.step} site {site} has no particle within {2 * cells.radius:.3g}, "
            "so there are more "
            "sites than the particles can fill. Lower `count`. Voronoi sites need a fluid that fills the box."
        )
    raise InputError(
        f"mapping: at step {sites.step} no site is within {2 * cells.radius:.3g} of particle "
        f"{smallest(sites.comm, strays)}. Voronoi sites need a fluid that fills the box evenly."
    )


def settle(cells: Cells, tolerance: float) -> int:
    """Until the sites are within `tolerance` radii of their centroids. Returns the steps. Collective.

    Unless it is a tight one, a few may lag by a multiple of it, so that the steps do not grow with the size.

    A step is (I - λM)⁻¹ e. That is Newton's at λ = 1, which only works close by, so λ rises as e falls. It can
    stall where a fixed point has only just vanished.
    """
    sites, radius, worst = cells.sites, cells.radius, np.inf
    best, best_step, is_exact = np.inf, 0, tolerance < SWITCH
    for step in range(MOST_STEPS):
        cells.assemble()
        require_covered(cells)
        gaps = cells.nearest(CROWDED * radius)[0]
        overlaps = CROWDED * radius / np.maximum(np.linalg.norm(gaps, axis=1, keepdims=True), 1e-100) - 1
        offsets = cells.offsets + REPULSION * overlaps * gaps
        distances = np.linalg.norm(offsets, axis=1) / radius
        worst = sites.comm.max(float(distances.max(initial=0.0)))
        laggards = sites.comm.sum((distances >= tolerance).sum())
        if is_exact:  # and then no site may be held off its centroid by another
            if not laggards and not sites.comm.any((overlaps * gaps).any()):
                return step
        elif laggards <= sites.size // SITES_PER_LAGGARD and worst < LAG * tolerance:
            return step
        if worst < 0.5 * best or worst > SWITCH:
            best, best_step = worst, step
        if is_exact and (step > best_step + PATIENCE or worst < tolerance):
            noise = uniforms(stream_key(step, "voronoi shake"), sites.particles["id"])[:, :3] - 0.5
            sites.particles["position"] += SHAKE * radius * noise * (np.arange(3) < sites.box.dimensions)
            continue
        coupling = 1 - (1 - PLAIN_COUPLING) * min(worst / SWITCH, 1.0)
        move = cells.solve(offsets, coupling, most=FAR_ITERATIONS if worst > SWITCH else MOST_ITERATIONS)
        if cells.iterations is None:
            move = offsets
        lengths = np.linalg.norm(move, axis=1, keepdims=True)
        sites.particles["position"] += move / np.maximum(lengths / (LONGEST_MOVE * radius), 1.0)
    raise SimulationError(
        f"mapping: at step {sites.step} the sites did not settle on the centroids of their cells in {MOST_STEPS} "
        f"iterations: one is {worst:.2g} radii off. Raise `tolerance`, or try another `seed`."
    )
