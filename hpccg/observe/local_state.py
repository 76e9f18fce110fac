"""What follows from the sums in the bins of a profile: the local state, and the transport coefficients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.system.units import units_named

# Where each sum begins. Masses are in energy / velocity², and the histograms of velocity come after all these.
COUNT, MASS, POTENTIAL, HEAT, ELAPSED, MOMENTUM, IMPULSE, ENERGY_FLUX, KINETIC, VIRIAL, CHANNELS = (
    0, 1, 2, 3, 4, 5, 8, 11, 14, 23, 32,
)  # fmt: skip


def follow_means(sums: dict[str, Any], **values: Any) -> None:
    """Keep in `sums` the means of these values over the frames, which differ under a barostat."""
    sums["boxes"] = count = sums.get("boxes", 0) + 1
    for name, value in values.items():
        mean = sums.get(name, value)
        sums[name] = mean + (value - mean) / count


def _slope(y: NDArray, x: NDArray) -> float:
    return float(np.vdot(x, y).real / np.vdot(x, x).real)


class LocalState:
    """From the `mean` sums of a frame. Bins are the first axes of each array, and components the last."""

    def __init__(self, mean: NDArray, facts: dict[str, Any]) -> None:
        self._mean, self._facts, self._units = mean, facts, units_named(facts["units"])
        self._dimensions, self._volume, self._bins = facts["dimensions"], facts["volume"], mean.shape[:-1]
        self.density = mean[..., COUNT] / self._volume
        self.velocity = self._vector(MOMENTUM) / mean[..., MASS, None]
        self._thermal = self._tensor(KINETIC) - np.nan_to_num(
            self._vector(MOMENTUM)[..., None] * self.velocity[..., None, :]
        )
        self._stress = (self._thermal + self._tensor(VIRIAL)) / self._volume

    def _vector(self, first: int) -> NDArray:
        return self._mean[..., first : first + self._dimensions]

    def _tensor(self, first: int) -> NDArray:
        return self._mean[..., first : first + 9].reshape(*self._bins, 3, 3)[
            ..., : self._dimensions, : self._dimensions
        ]

    @property
    def temperature(self) -> NDArray:
        particles, free = self._facts.get("freedoms", (1.0, 1.0))
        freedoms = self._dimensions * self._mean[..., COUNT] * free / particles
        return np.einsum("...aa", self._thermal) / (self._units.boltzmann * freedoms)

    @property
    def pressure_tensor(self) -> NDArray:
        return self._stress * self._units.pressure_per_density

    @property
    def pressure(self) -> NDArray:
        return np.einsum("...aa", self.pressure_tensor) / self._dimensions

    @property
    def heat_flux(self) -> NDArray:
        """The flux of energy, less what the mean flow carries and the work that it does."""
        energy = self._mean[..., POTENTIAL] + 0.5 * np.einsum("...aa", self._tensor(KINETIC))
        carried = (self._vector(ENERGY_FLUX) - energy[..., None] * self.velocity) / self._volume
        return carried - np.einsum("...ab,...b->...a", self._stress, self.velocity)

    @property
    def heat_input(self) -> NDArray:
        return self._mean[..., HEAT] / (self._mean[..., ELAPSED] * self._volume)

    @property
    def force_input(self) -> NDArray:
        return self._vector(IMPULSE) / (self._mean[..., ELAPSED, None] * self._volume)

    @property
    def velocity_distribution(self) -> NDArray:
        counts = self._mean[..., CHANNELS:].reshape(*self._bins, self._dimensions, -1)
        return counts * counts.shape[-1] / (2 * self._facts["fastest"] * self._mean[..., COUNT, None, None])

    @property
    def maxwell_temperature(self) -> NDArray:
        """Of the Maxwell distribution about the mean flow that fits each component's histogram best."""
        from scipy.special import ndtr

        measured, mass = self.velocity_distribution, self._facts["mean_mass"]
        edges = np.linspace(-1, 1, measured.shape[-1] + 1) * self._facts["fastest"]
        spread = np.sqrt(self._units.boltzmann * self.temperature / mass)[..., None, None]
        for _ in range(8):  # Gauss-Newton, in the logarithm of the spread
            z = (edges - self.velocity[..., None]) / spread
            misfit = measured * (edges[1] - edges[0]) - np.diff(ndtr(z))
            change = -np.diff(z * np.exp(-0.5 * z * z)) / np.sqrt(2 * np.pi)
            spread = spread * np.exp(
                (misfit * change).sum(-1, keepdims=True) / (change * change).sum(-1, keepdims=True)
            )
        return mass * spread[..., 0] ** 2 / self._units.boltzmann

    def _waves(self, field: NDArray) -> NDArray:
        return np.fft.fftn(field, axes=range(len(self._bins))).reshape(*self._bins, -1)

    def _wavevectors(self) -> NDArray:
        axes = zip(self._bins, self._facts["lengths"], strict=True)
        return np.stack(
            np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, length / n) for n, length in axes), indexing="ij"), -1
        )

    def _implied_by(self, source: NDArray) -> tuple[NDArray, NDArray]:
        """In Fourier space, the field A with -∇²A = source, and its flux -∇A along each axis of the bins."""
        k = self._wavevectors()
        k2 = (k * k).sum(axis=-1, keepdims=True)
        field = self._waves(source) / np.where(k2 > 0, k2, np.inf)
        return field, -1j * k[..., None, :] * field[..., None]

    # The input, summed over time and integrated twice, is far smoother than the measured fields, so it is the abscissa.

    @property
    def conductivity(self) -> float:
        """From the steady heat balance, -κ ∇²T = q."""
        return 1 / _slope(self._waves(self.temperature), self._implied_by(self.heat_input)[0])

    @property
    def heat_balance(self) -> float:
        """The measured heat flux over the flux that ∇·J = q asks for: 1 in a steady state."""
        return _slope(self._waves(self.heat_flux[..., self._facts["axes"]]), self._implied_by(self.heat_input)[1])

    @property
    def viscosity(self) -> float:
        """From the steady momentum balance, -η ∇²u = f, less the part of f that the pressure takes up."""
        field, k = self._implied_by(self.force_input)[0], np.zeros((*self._bins, self._dimensions))
        k[..., self._facts["axes"]] = self._wavevectors()
        lengthwise = np.nan_to_num(k * (k * field).sum(-1, keepdims=True) / (k * k).sum(-1, keepdims=True))
        return 1 / _slope(self._waves(self.velocity), field - lengthwise)

    @property
    def momentum_balance(self) -> float:
        """The measured stress over the stress that ∇·P = f asks for: 1 in a steady state."""
        return _slope(self._waves(self._stress[..., self._facts["axes"]]), self._implied_by(self.force_input)[1])
