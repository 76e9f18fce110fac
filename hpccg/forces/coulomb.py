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
from hpccg.neighbours.lists import Lists
from hpccg.parallel.messages import log
from hpccg.system.system import System

FINEST, COARSEST = 1e-12, 0.1
MOST_WAVES = 2_000_000
NUMBERS_PER_BLOCK = 2**20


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

    def __init__(self, cutoff: float, accuracy: float, alpha: float | None) -> None:
        self.cutoff, self.accuracy = positive("cutoff", cutoff), positive("accuracy", accuracy)
        if not FINEST <= accuracy <= COARSEST:
            raise InputError(
                f"accuracy is a relative error from {FINEST:g} to {COARSEST:g}, such as 1e-5, not {accuracy:g}"
            )
        self._given_alpha = None if alpha is None else positive("alpha", alpha)

    def bind(self, system: System) -> None:
        system.box.require_orthogonal(self.kind)
        if system.box.dimensions != 3:
            raise InputError(f"{self.kind}: electrostatics needs three dimensions")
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
            log.warning("the system has a net charge of %.6g, so a uniform background was added to cancel it", net)
        self._constant, self._lengths = system.units.coulomb, np.array(system.sized_for)
        volume, count = self._lengths.prod(), system.size
        # Errors are in units of the Coulomb constant, and each of the two parts may have half the variance.
        self._allowed = self.accuracy * min(squares / count / (volume / count) ** (2 / 3), 1.0) / math.sqrt(2)
        self._pair_scale, self._self_scale = squares / math.sqrt(count * volume), math.sqrt(fourths / count)
        # Kolafa and Perram, Mol. Simul. 9, 351 (1992).
        decay = math.log(2 * self._pair_scale / (math.sqrt(self.cutoff) * self._allowed))
        self.alpha = self._given_alpha or math.sqrt(max(decay, 2.0)) / self.cutoff
        self._types, self._cutoffs = system.types, np.full((len(system.types),) * 2, self.cutoff)
        energy, force_over_r = _long_range_part(self.alpha, self.cutoff, 0.01 * self.accuracy)
        self._programs = {}
        for distance, weight in enumerate([1.0, *system.special["coulomb"]]):
            parts = (weight / R - energy, weight / R**3 - force_over_r) if weight else (-energy, -force_over_r)
            self._programs[distance] = [
                Program(where(self.cutoff > R, self._constant * part, 0), self._cutoffs.shape, charged=True)
                for part in parts
            ]
        self._box: Any = None

    def _measure_waves(self, lists: Lists) -> NDArray:
        raise NotImplementedError

    def parts(self, lists: Lists) -> dict[str, NDArray]:
        """This rank's share of the energy and virial of each term of Ewald's sum."""
        first = self._constant * (lists.system.comm.rank == 0)
        background = -first * math.pi * self._net**2 / (2 * lists.system.box.volume * self.alpha**2)
        return {
            "real": self._measure_pairs(lists, [0]),
            "bonded": self._measure_pairs(lists, [1, 2, 3]),
            "waves": self._measure_waves(lists),
            "self": -first * self.alpha / math.sqrt(math.pi) * self._squares * np.eye(7)[0],
            "background": background * np.array([1, 1, 1, 1, 0, 0, 0]),
        }

    def measure(self, lists: Lists) -> NDArray:
        return np.sum(list(self.parts(lists).values()), axis=0)

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "cutoff": self.cutoff, "accuracy": self.accuracy, "alpha": self._given_alpha}


class Ewald(Coulomb):
    """Electrostatics by Ewald's sum over waves: slow, and the reference for `PME`, whose arguments it shares.

    Args:
        largest_index2: take the waves 2 pi n / L with n² up to this, and not those that `accuracy` asks for.
    """

    kind = "ewald"

    def __init__(
        self, *, cutoff: float, accuracy: float = 1e-6, alpha: float | None = None, largest_index2: int | None = None
    ) -> None:
        super().__init__(cutoff, accuracy, alpha)
        self._largest_index2 = largest_index2

    def bind(self, system: System) -> None:
        super().bind(system)
        # The waves past k leave a variance of 8 α² / k exp(-k² / 2α²), times the square of the scale.
        k = 2 * self.alpha * math.sqrt(max(math.log(2 * math.sqrt(self.alpha) * self._pair_scale / self._allowed), 1.0))
        limits = self._lengths * k / (2 * math.pi) + 0.5
        if self._largest_index2 is not None:
            limits = np.full(3, math.sqrt(positive("largest_index2", self._largest_index2) + 0.5))
        if 4 * limits.prod() > MOST_WAVES:
            raise InputError(f'ewald would need {2 * limits.prod():.2g} waves. Lengthen the cutoff, or use "pme".')
        n = np.indices(2 * limits.astype(int) + 1).reshape(3, -1).T - limits.astype(int)
        n = n[len(n) // 2 + 1 :]  # one of each pair n and -n
        self._indices = n[((n / limits) ** 2).sum(axis=1) <= 1]

    def _blocks(self, lists: Lists) -> Any:
        """By blocks of waves: k, the energy of a unit structure factor, the structure factor, each charge's part."""
        system = lists.system
        position, charge = system.particles["position"], system.particles["charge"]
        length = max(NUMBERS_PER_BLOCK * system.comm.size // system.size, 1)
        for first in range(0, len(self._indices), length):
            k = 2 * math.pi * self._indices[first : first + length] / system.box.lengths
            parts = charge[:, None] * np.exp(1j * (position @ k.T))
            yield (
                k,
                self._constant * screened((k * k).sum(axis=1), self.alpha) / system.box.volume,
                system.comm.sum(parts.sum(axis=0)),
                parts,
            )

    def add_forces(self, lists: Lists) -> None:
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
