"""The quasi-classical limit of a quantum mapping: Han, Jin, Wagner and Voth, J. Chem. Phys. 148, 102335 (2018)."""

from collections import abc
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import normals, stream_key
from hpccg.errors import InputError, not_negative, suggest, whole
from hpccg.mapping.base import Mapping
from hpccg.mapping.contents import Contents
from hpccg.system.rings import beads_of
from hpccg.system.system import System


class SmearedMapping(Mapping):
    """The centroids of another mapping's sites, moved by Gaussian noise as wide as their rings. They have no forces.

    Args:
        variance: of the noise along each axis, by type of site. By default the covariance of that type's slices.
    """

    kind = "smeared"

    def __init__(self, mapping: Mapping, variance: abc.Mapping[str, float] | None = None, seed: int = 1) -> None:
        super().__init__()
        self.unsmeared, self._seed = mapping, whole("seed", seed, 0)
        self._variance = variance and {str(k): not_negative(f"variance.{k}", x) for k, x in variance.items()}

    def settings(self) -> dict[str, Any]:
        return self.unsmeared.settings() | {"smear": self._variance or True, "smear seed": self._seed}

    def outline(self, frame: System) -> System:
        return self.unsmeared.outline(frame)

    def sites_of(self, frame: System) -> NDArray | None:
        return self.unsmeared.sites_of(frame)

    def contents(self) -> Contents:
        return self.unsmeared.contents()

    def keep_whole(self, rigid: abc.Callable[[], NDArray]) -> None:
        self.unsmeared.keep_whole(rigid)

    def limit_exclusions(self, bonds: int) -> None:
        self.unsmeared.limit_exclusions(bonds)

    def keep_release_1(self) -> None:
        self.unsmeared.keep_release_1()

    def __call__(self, frame: System) -> System:
        sites = self.unsmeared(frame)
        particles, count = sites.particles, len(sites.types)
        if self._variance:
            for name in self._variance.keys() - set(sites.types):
                raise InputError(f"mapping: variance.{name} names no type of site. {suggest(name, sites.types)}")
            axes = np.diag(np.arange(3) < sites.box.dimensions)
            covariance = np.array([self._variance.get(name, 0.0) * axes for name in sites.types])
        elif beads := beads_of(sites):
            sums = np.zeros((count, 3, 3))
            np.add.at(sums, particles["type"], np.einsum("nja,njb->nab", particles["ring"], particles["ring"]))
            covariance = sites.comm.sum(sums) / (beads * np.maximum(sites.type_counts(), 1))[:, None, None]
        else:
            raise InputError(f"mapping: step {frame.step} has no rings to smear by. Give the variance of each type.")
        values, vectors = np.linalg.eigh(covariance)
        roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
        noise = normals(stream_key(self._seed, "smearing"), particles["id"], frame.step)[:, :3]
        smeared = sites.copy(particles.keys() - {"ring", "ring_force", "force"})
        smeared.particles["position"] += np.einsum("nab,nb->na", roots[particles["type"]], noise)
        return smeared
