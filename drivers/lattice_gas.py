"""A ring of cells that is small enough to sum directly, as a check of the field theory."""

import itertools

import numpy as np
from scipy.special import gammaln

import hpccg

ONE_FIELD, TWO_FIELDS = (0.5, 0.3, 0.1, 0.3), (0.5, 0.3, -0.04, 0.3)  # the transform of the potential, in kT


def table_of(spectrum: tuple[float, ...]) -> hpccg.Table:
    """The opposite cell is reached both ways round."""
    return hpccg.Table([0, 1, 2, 2.5], [*(np.fft.ifft(spectrum).real[:3] * [1, 1, 0.5]), 0.0], np.zeros(4))


def summed(
    spectrum: tuple[float, ...], activity: float = 1.0, count: int | None = None
) -> tuple[float, float, np.ndarray]:
    """ln Ξ or ln Z, <N>, and g at the distances 0, 1 and 2."""
    pair, cells = np.fft.ifft(spectrum).real, np.arange(4)
    states = np.array([each for each in itertools.product(range(14), repeat=4) if count in (None, sum(each))])
    pairs = np.array([(states * (np.roll(states, d, axis=1) - (d == 0))).sum(axis=1) for d in cells])
    weights = activity ** states.sum(axis=1) * np.exp(-0.5 * pair @ pairs - gammaln(states + 1).sum(axis=1))
    number = np.average(states.sum(axis=1), weights=weights)
    return np.log(weights.sum()), number, 4 * np.average(pairs[:3], axis=1, weights=weights) / number**2
