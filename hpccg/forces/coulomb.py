"""Ewald's splitting of the Coulomb sum: the real-space part that both methods share, and the plain sum over waves."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from hpccg.compiled.formula import Formula, R, where
from hpccg.compiled.program import Program
from hpccg.errors import InputError, positive
from hpccg.forces.pair import PairForce
from hpccg.forces.slab import factor_needed, lengthened, slab_forces, slab_sums
from hpccg.neighbours.lists import Lists
from hpccg.parallel.messages import log
from hpccg.system.box import Box
from hpccg.system.system import System

FINEST, COARSEST = 1e-12, 0.1
MOST_WAVES = 2_000_000
NUMBERS_PER_BLOCK = 2**20
SLAB_SLACK = 10  # how many times the allowed error a slab's copies may add, before a warning


def _in_four_chains(coefficients: NDArray, t: Formula) -> Formula:
    """A polynomial as four Horner chains in t⁴, which the CPU can overlap."""
    t2 = t * t
    t4, chains = t2 * t2, []
    for first in range(4):
        chain: Any = 0.0
        for k, coefficient in enumerate(coefficients[first::4][::-1]):
            chain = chain * t4 + coefficient if k else coefficient
        chains.append(chain)
    return chains[0] + t * chains[1] + t2 * (chains[2] + t * chains[3])


def _long_range_part(alpha: float, cutoff: float, tolerance: float) -> tuple[Formula, Formula]:
    """erf(αr) / r, and minus its slope over r. Both are smooth in r², so a short polynomial holds them."""
    from scipy.special import hyp1f1

    end, top = (alpha * cutoff) ** 2, 2 / math.sqrt(math.pi)
    slope = Chebyshev.interpolate(lambda t: top * 2 / 3 * hyp1f1(1.5, 2.5, -0.5 * end * (t + 1)), 60)
    length = 4 * math.ceil(max(len(slope.trim(max(tolerance, 3e-15)).coef), 8) / 4)
    slope = slope.truncate(length).convert(kind=Polynomial)
    t = R**2 * (2 / cutoff**2) - 1.0
    return _in_four_chains(alpha * (top - 0.25 * end * slope.integ(lbnd=-1)).coef, t), _in_four_chains(
        alpha**3 * slope.coef, t
    )


def wave_sums(weights: NDArray, k: list[NDArray], alpha: float) -> NDArray:
    """The energy and the virial of waves with these energies."""
    k2 = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    falling = 2 * weights * (1 / np.where(k2 > 0, k2, 1.0) + 0.25 / alpha**2)
    products = [(falling * k[a] * k[b]).sum() for a, b in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))]
    return weights.sum() * np.array([1, 1, 1, 1, 0, 0, 0]) - np.array([0, *products])


def screened(k2: NDArray, alpha: float) -> NDArray:
    """The transform of erf(αr) / r, without its term at k = 0."""
    return 4 * math.pi * np.exp(-0.25 * k2 / alpha**2) / np.where(k2 > 0, k2, np.inf)


class Coulomb(PairForce):
    """Subclasses sum the waves. For them `add_forces` and `measure` are collective."""

    with_charges = True
    has_shares = False

    def __init__(
        self, cutoff: float, accuracy: float, alpha: float | None, dielectric: float, shift: bool, slab: float | None
    ) -> None:
        self.cutoff, self.accuracy = positive("cutoff", cutoff), positive("accuracy", accuracy)
        if not FINEST <= accuracy <= COARSEST:
            raise InputError(
                f"accuracy is a relative error from {FINEST:g} to {COARSEST:g}, such as 1e-5, not {accuracy:g}"
            )
        self._given_alpha = None if alpha is None else positive("alpha", alpha)
        self.dielectric, self._shift = positive("dielectric", dielectric), shift
        self.slab = None if slab is None else positive("slab", slab)
        if self.slab and self.slab < 1:
            raise InputError(f"slab multiplies the height of the box, so it is at least 1, and usually 3, not {slab:g}")

    def _check_boundary(self, box: Box) -> None:
        if box.dimensions != 3:
            raise InputError(f"{self.kind}: electrostatics needs three dimensions")
        if box.closed_axes not in ([], [2]):
            raise InputError(
                f'{self.kind}: the boundary is "{box.boundary}", but Ewald\'s sum needs "p p p", or "p p f" with '
                "`slab`. Turn the system so that only z is closed."
            )
        if box.closed_axes and not self.slab:
            raise InputError(f"{self.kind}: the box is closed along z. Add `slab = 3.0` to this force.")
        if self.slab and not box.closed_axes:
            raise InputError(f'{self.kind}: `slab` needs a box that is closed along z. Set system.boundary = "p p f".')

    def _repeated(self, box: Box) -> Box:
        """The cell whose waves are summed."""
        return lengthened(box, self.slab) if self.slab else box

    def _sized_cell(self, box: Box) -> Box:
        """That cell as it is tilted now, at the size for which the sum was planned.

        The waves are chosen from it. So they outlast a barostat's breathing, follow a shear, and need no checkpoint.
        """
        return self._repeated(box.scaled(self._lengths / box.lengths))

    def bind(self, system: System) -> None:
        self._check_boundary(system.box)
        charge = system.particles.get("charge", np.zeros(0))
        # Rounded, so that nothing that is chosen from them depends on the ranks.
        net, squares, fourths = (
            float(f"{x:.11g}") for x in system.comm.sum(np.array([(charge**n).sum() for n in (1, 2, 4)]))
        )
        if not squares:
            raise InputError(
                f"{self.kind}: the system has no charges. "
                "Use a data file of the style full or charge, or remove this force."
            )
        self._net, self._squares = (net if abs(net) > 1e-6 * math.sqrt(squares) else 0.0), squares
        if self._net and not system.is_charge_reported:
            system.is_charge_reported = True
            if self.slab:
                log.warning("the slab has a net charge of %.6g, which nothing cancels", net)
            else:
                log.warning("the system has a net charge of %.6g, so a uniform background was added to cancel it", net)
        self._constant, self._lengths = system.units.coulomb / self.dielectric, np.array(system.sized_for)
        volume, count = self._lengths.prod(), system.size
        # Errors are in units of the Coulomb constant, and each of the two parts may have half the variance.
        self._allowed = self.accuracy * min(squares / count / (volume / count) ** (2 / 3), 1.0) / math.sqrt(2)
        self._pair_scale, self._self_scale = squares / math.sqrt(count * volume), math.sqrt(fourths / count)
        # Kolafa and Perram, Mol. Simul. 9, 351 (1992).
        decay = math.log(2 * self._pair_scale / (math.sqrt(self.cutoff) * self._allowed))
        self.alpha = self._given_alpha or math.sqrt(max(decay, 2.0)) / self.cutoff
        if self.slab and self.slab < factor_needed(system, squares, SLAB_SLACK * self._allowed):
            log.warning(
                "%s: with slab = %g the copies of the slab are too close for this accuracy. Raise `slab` to %.1f.",
                self.kind,
                self.slab,
                factor_needed(system, squares, self._allowed) + 0.05,
            )
        self._types, self._cutoffs = system.types, np.full((len(system.types),) * 2, self.cutoff)
        energy, force_over_r = _long_range_part(self.alpha, self.cutoff, 0.01 * self.accuracy)
        self._programs = {}
        for distance, weight in enumerate([1.0, *system.special["coulomb"], 0.0]):
            parts = (weight / R - energy, weight / R**3 - force_over_r) if weight else (-energy, -force_over_r)
            if self._shift and weight == 1:
                parts = parts[0] - math.erfc(self.alpha * self.cutoff) / self.cutoff, parts[1]
            self._programs[distance] = [
                Program(where(self.cutoff > R, self._constant * part, 0), self._cutoffs.shape, charged=True)
                for part in parts
            ]
        self._box: Any = None

    def _add_wave_forces(self, lists: Lists) -> None:
        raise NotImplementedError

    def _measure_waves(self, lists: Lists) -> NDArray:
        raise NotImplementedError

    def add_forces(self, lists: Lists) -> None:
        self._add_wave_forces(lists)
        if self.slab:
            system = lists.system
            lists.force[: system.particles.count, 2] += self._constant * slab_forces(system, self.slab, self._net)

    def parts(self, lists: Lists) -> dict[str, NDArray]:
        """This rank's share of the energy and virial of each term of Ewald's sum."""
        first = self._constant * (lists.system.comm.rank == 0)
        volume = lists.system.box.volume * (self.slab or 1.0)
        background = -first * math.pi * self._net**2 / (2 * volume * self.alpha**2)
        return {
            "real": self._measure_pairs(lists, [0]),
            "bonded": self._measure_pairs(lists, [1, 2, 3, 4]),
            "waves": self._measure_waves(lists),
            "self": -first * self.alpha / math.sqrt(math.pi) * self._squares * np.eye(7)[0],
            "background": background * np.array([1, 1, 1, 1, 0, 0, 0]),
            "slab": first * slab_sums(lists.system, self.slab, self._net) if self.slab else np.zeros(7),
        }

    def measure(self, lists: Lists) -> NDArray:
        return np.sum(list(self.parts(lists).values()), axis=0)

    def settings(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "cutoff": self.cutoff,
            "accuracy": self.accuracy,
            "alpha": self._given_alpha,
            # Defaults are None, which is what a checkpoint from before these keys gives for them.
            "dielectric": None if self.dielectric == 1 else self.dielectric,
            "shift": self._shift or None,
            "slab": self.slab,
        }


class Ewald(Coulomb):
    """Electrostatics by Ewald's sum over waves: slow, and the reference for `PME`, whose arguments it shares.

    Args:
        largest_index2: take the waves whose three indices n have n² up to this, and not those that `accuracy` asks for.
    """

    kind = "ewald"

    def __init__(
        self,
        *,
        cutoff: float,
        accuracy: float = 1e-6,
        alpha: float | None = None,
        largest_index2: int | None = None,
        dielectric: float = 1.0,
        shift: bool = False,
        slab: float | None = None,
    ) -> None:
        super().__init__(cutoff, accuracy, alpha, dielectric, shift, slab)
        self._largest_index2 = largest_index2

    def bind(self, system: System) -> None:
        super().bind(system)
        self._follow_box(system.box)

    def _follow_box(self, box: Box) -> None:
        """Choose the waves."""
        cell = self._sized_cell(box)
        # The waves past k leave a variance of 8 α² / k exp(-k² / 2α²), times the square of the scale.
        k = 2 * self.alpha * math.sqrt(max(math.log(2 * math.sqrt(self.alpha) * self._pair_scale / self._allowed), 1.0))
        # They fill an ellipsoid, which this matrix takes to the unit ball.
        to_ball = cell.inverse.T / (k / (2 * math.pi) + 0.5 / cell.lengths)
        if self._largest_index2 is not None:
            to_ball = np.eye(3) / math.sqrt(positive("largest_index2", self._largest_index2) + 0.5)
        limits = np.linalg.norm(np.linalg.inv(to_ball), axis=0)
        if 4 * limits.prod() > MOST_WAVES:
            raise InputError(f'ewald would need {2 * limits.prod():.2g} waves. Lengthen the cutoff, or use "pme".')
        n = np.indices(2 * limits.astype(int) + 1).reshape(3, -1).T - limits.astype(int)
        n = n[len(n) // 2 + 1 :]  # one of each pair n and -n
        self._indices = n[((n @ to_ball) ** 2).sum(axis=1) <= 1]
        self._box, self._cell = box, self._repeated(box)

    def _blocks(self, lists: Lists) -> Any:
        """By blocks of waves: k, the energy of a unit structure factor, the structure factor, each charge's part."""
        system = lists.system
        if self._box is not system.box:
            self._follow_box(system.box)
        position, charge = system.particles["position"], system.particles["charge"]
        length = max(NUMBERS_PER_BLOCK * system.comm.size // system.size, 1)
        for first in range(0, len(self._indices), length):
            k = 2 * math.pi * self._indices[first : first + length] @ self._cell.inverse.T
            parts = charge[:, None] * np.exp(1j * (position @ k.T))
            yield (
                k,
                self._constant * screened((k * k).sum(axis=1), self.alpha) / self._cell.volume,
                system.comm.sum(parts.sum(axis=0)),
                parts,
            )

    def _add_wave_forces(self, lists: Lists) -> None:
        for k, weights, structure, parts in self._blocks(lists):
            lists.force[: len(parts)] += 2 * (parts * (weights * structure.conj())).imag @ k

    def _measure_waves(self, lists: Lists) -> NDArray:
        sums = sum(
            wave_sums(weights * np.abs(structure) ** 2, list(k.T), self.alpha)
            for k, weights, structure, _ in self._blocks(lists)
        )
        return sums * np.full(7, lists.system.comm.rank == 0)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"largest_index2": self._largest_index2}
