"""The equations for the Lagrange multipliers, made from the moments of the elements.

With a friction field a, a uniform shift w and a push b along the flow, velocities become (1 - a) v - w - b. The fitted
energy is then a quadratic in the three, which is solved with its matrix at a = 0. Gauss's force is the linear part.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.lanes import aligned_zeros
from hpccg.dynamics.fields.particle_loops import COUNT, MASS, MOMENTUM, POWERS, TWICE_KINETIC, WEIGHTS, add_moments
from hpccg.dynamics.fields.shapes import Places, Shapes
from hpccg.dynamics.fields.shares import OwnShare, WholeShare
from hpccg.errors import InputError, SimulationError
from hpccg.system.system import System

MOST_DENSE_POINTS = 100
FEWEST_PARTICLES = 1.0  # the sum of a point's shape function over the particles
MOST_ITERATIONS = 200
LOOSE, TIGHT = 1e-3, 1e-13  # for a solve that the iteration corrects, and for one that it does not


@kernel
def _sum_by_node(nodes: NDArray, coefficients: NDArray, powers: NDArray, moments: NDArray, sums: NDArray) -> None:
    """Each weight, summed over the particles with each node's shape function."""
    for e in range(len(nodes)):
        for a in range(4):
            for weight in range(len(sums)):
                for k in range(4):
                    sums[weight, nodes[e, a]] += coefficients[e, a, k] * moments[e, weight, powers[k]]


@kernel
def _assemble(
    coefficients: NDArray, powers: NDArray, moments: NDArray, weight: int, entries: NDArray, values: NDArray
) -> None:
    """One weight, summed over the particles with each product of two shape functions."""
    for e in range(len(entries)):
        for a in range(4):
            for j in range(4):
                half = 0.0
                for k in range(4):
                    half += coefficients[e, a, k] * moments[e, weight, powers[k] + powers[j]]
                for b in range(4):
                    values[np.uint64(entries[e, a, b])] += half * coefficients[e, b, j]


@inline
def _in_element(nodes: NDArray, coefficients: NDArray, e: int, weights: NDArray, k: int) -> float:
    total = 0.0
    for a in range(4):
        total += weights[np.uint64(nodes[e, a])] * coefficients[e, a, k]
    return total


@kernel
def expand(nodes: NDArray, coefficients: NDArray, weights: NDArray, field: NDArray) -> None:
    """From a field's weights by node, its monomials by element."""
    for e in range(len(nodes)):
        for k in range(4):
            field[e, k] = _in_element(nodes, coefficients, e, weights, k)


@kernel
def _residuals(
    nodes: NDArray,
    coefficients: NDArray,
    powers: NDArray,
    moments: NDArray,
    unknowns: NDArray,
    w: NDArray,
    along: int,
    second_order: float,
    local: NDArray,
    residuals: NDArray,
) -> None:
    """Add to the excess of energy, and of momentum `along` the flow if that is not -1, at each node.

    `unknowns` has the weights of a, of b and of the target. `local` is scratch for their monomials.
    """
    a, b, target = local[0], local[1], local[2]
    half_w2 = 0.5 * (w[0] * w[0] + w[1] * w[1] + w[2] * w[2])
    for e in range(len(nodes)):
        m = moments[e]
        for n in range(3):
            for k in range(4):
                local[n, k] = _in_element(nodes, coefficients, e, unknowns[n], k)
        for k in range(4):
            one = powers[k]
            energy = -(w[0] * m[MOMENTUM, one] + w[1] * m[MOMENTUM + 1, one] + w[2] * m[MOMENTUM + 2, one])
            curved, momentum = half_w2 * m[MASS, one], 0.0
            for i in range(4):
                two = one + powers[i]
                energy -= a[i] * m[TWICE_KINETIC, two] + target[i] * m[COUNT, two]
                inner = w[0] * m[MOMENTUM, two] + w[1] * m[MOMENTUM + 1, two] + w[2] * m[MOMENTUM + 2, two]
                for j in range(4):
                    inner += 0.5 * a[j] * m[TWICE_KINETIC, two + powers[j]]
                curved += a[i] * inner
                if along >= 0:
                    momentum -= a[i] * m[MOMENTUM + along, two] + b[i] * m[MASS, two]
                    energy -= b[i] * m[MOMENTUM + along, two]
                    for j in range(4):
                        three = two + powers[j]
                        curved += b[i] * (a[j] * m[MOMENTUM + along, three] + 0.5 * b[j] * m[MASS, three])
            for corner in range(4):
                node = np.uint64(nodes[e, corner])
                residuals[0, node] += coefficients[e, corner, k] * (energy + second_order * curved)
                residuals[1, node] += coefficients[e, corner, k] * momentum


@kernel
def _correct(weights: NDArray, change: NDArray) -> float:
    """Add the change, and return its largest size, which is infinite if any of it is NaN."""
    largest = 0.0
    for k in range(len(change)):
        weights[k] += change[k]
        largest = max(largest, abs(change[k])) if change[k] == change[k] else np.inf
    return largest


class Equations:
    """The equations of some shape functions in a system. Every method is collective.

    Args:
        solver: "dense", "sparse" or "auto".
        along: the axis of the flow that is held, or -1.

    Attributes:
        sums: after `take`, each weight summed with the shape function of each owned node.
        shares: by type, a particle's degrees of freedom over those of a free one.
    """

    def __init__(self, system: System, shapes: Shapes, solver: str, along: int) -> None:
        self._system, self._shapes, self._along = system, shapes, along
        dense = solver == "dense" or (solver == "auto" and shapes.size <= MOST_DENSE_POINTS)
        self.share = share = (WholeShare if dense else OwnShare)(system.comm, shapes)
        self._elements = share.nodes, share.coefficients, shapes.powers
        self._flat = aligned_zeros(len(shapes.nodes) * WEIGHTS * POWERS)
        self._table = self._flat.reshape(len(shapes.nodes), -1)
        self._sums, self._values = np.zeros((WEIGHTS, len(share.known))), np.zeros(share.stored + 1)
        self.sums = self._sums[:, : share.owned]
        self._unknowns, self._residuals = np.zeros((3, len(share.known))), np.zeros((2, len(share.known)))
        self._local, self._solvers = np.zeros((3, 4)), dict[int, Any]()
        self.starting, self.shares = True, np.ones(len(system.types))

    def take(self, places: Places, v: NDArray, mass: NDArray) -> None:
        """Sum the moments of these flat velocities."""
        shapes, share = self._shapes, self.share
        self._flat.fill(0.0)
        in_full = self._along >= 0 or not shapes.on_line
        add_moments(*places, shapes.on_line, in_full, v, mass, self._system.particles["type"], self.shares, self._flat)
        self._moments = share.collect(self._table, self._table[:, COUNT * POWERS]).reshape(-1, WEIGHTS, POWERS)
        self._sums.fill(0.0)
        _sum_by_node(*self._elements, self._moments, self._sums)
        if share.group.any(self.sums[COUNT].min(initial=np.inf) < FEWEST_PARTICLES):
            raise self.failure()

    def failure(self) -> Exception:
        """The error that names the point with the fewest particles, or else the coldest."""
        counts, temperatures = self.sums[COUNT], self.sums[TWICE_KINETIC]
        order = np.where(counts < FEWEST_PARTICLES, counts - 2, np.where(temperatures > 0, counts, -0.5)).round(9)
        rows = zip(order.tolist(), self.share.known.tolist(), counts.tolist(), strict=False)
        rank, node, count = min(self.share.group.allgather(min(rows, default=(np.inf, 0, 0.0))))
        kind, label = InputError if self.starting else SimulationError, self._shapes.node_label(node)
        if rank == -0.5:
            return kind(f"the particles near {label} are at rest. Give the system a `temperature` to start from.")
        return kind(
            f"step {self._system.step}: the field cannot be held. {label.capitalize()} has too few particles near it: "
            f"{count:.2g}, where 10 or more is safe. "
            "Use fewer points, move it to where the particles are, or reduce dt."
        )

    def spread(self, table: NDArray) -> NDArray:
        """From each rank's sums of the monomials by element, the sums of the shape functions by owned node."""
        rows, sums = self.share.collect(table, self._table[:, COUNT * POWERS]), np.zeros((1, len(self.share.known)))
        _sum_by_node(
            self.share.nodes, self.share.coefficients, np.arange(4, dtype=np.uint64), rows.reshape(-1, 1, 4), sums
        )
        return sums[0, : self.share.owned]

    def by_element(self, weights: NDArray) -> NDArray:
        """A field as the particle loops take it, for the particles of the last `take`."""
        field = np.empty((len(self.share.nodes), 4))
        expand(self.share.nodes, self.share.coefficients, weights, field)
        return self.share.publish(field)

    def _matrix(self, weight: int) -> Any:
        if weight not in self._solvers:
            self._solvers[weight] = self.share.new_solver()
        self._values.fill(0.0)
        _assemble(self.share.coefficients, self._shapes.powers, self._moments, weight, self.share.entries, self._values)
        self._solvers[weight].set_values(self._values[:-1])
        return self._solvers[weight]

    def fit(self, sums: NDArray, weight: int) -> NDArray:
        """The weights of the least-squares field of whatever has these `sums`, with this weight for each particle."""
        weights = self._matrix(weight).solve(sums, TIGHT)
        if self.share.group.any(not np.isfinite(weights).all()):
            raise self.failure()
        return weights

    def solve(
        self,
        drive: NDArray | None,
        target: NDArray,
        momentum: NDArray,
        mobility: NDArray,
        tolerance: float,
        longest: float | None = None,
        speed: float = 1.0,
    ) -> tuple[NDArray, NDArray, NDArray, bool]:
        """The weights of a and b, and w, that bring the excesses to 0; and whether they go all the way.

        Args:
            drive: the energy by owned node, from which that of the `target` field is taken. With None, a is 0.
            momentum, mobility: the excess of momentum, and 1 / the total mass along the axes where it is held.
            longest: for a finite change, the largest a to allow. With None, the equations are taken to first order.
            speed: the scale of b for the `tolerance`.
        """
        unknowns, residuals, group, owned = self._unknowns, self._residuals, self.share.group, self.share.owned
        unknowns[:2], unknowns[2] = 0.0, target
        friction, push, coupling = unknowns[0], unknowns[1], self.sums[MOMENTUM:]
        heating = None if drive is None else self._matrix(TWICE_KINETIC)
        pushing = self._matrix(MASS) if self._along >= 0 else None
        energy, flow, w = residuals[0, :owned], residuals[1, :owned], momentum * mobility
        before = 0.0
        for iteration in range(MOST_ITERATIONS):
            energy[:] = 0.0 if drive is None else drive
            if pushing:
                flow[:] = coupling[self._along]
            _residuals(
                *self._elements, self._moments, unknowns, w, self._along, float(bool(longest)), self._local, residuals
            )
            change = group.max(_correct(friction, heating.solve(energy, LOOSE))) if heating else 0.0
            if heating and longest and not iteration and 0.8 * longest < change < np.inf:
                friction[:] = 0.0  # exactly, so that a step that is cut short does not depend on the solver
                change = group.max(_correct(friction, heating.solve(energy, TIGHT)))
                if change > longest:
                    return friction * (longest / change), push, w, False
            if pushing:
                change = max(change, group.max(_correct(push, pushing.solve(flow, LOOSE))) / speed)
            if not change < 1e100:
                break
            w = (momentum - group.sum(coupling @ friction[:owned])) * mobility
            if change * min(10 * change / (before or 1e-300), 1.0) < tolerance:  # a bound on the next change
                return friction, push, w, True
            before = change
        raise self.failure()
