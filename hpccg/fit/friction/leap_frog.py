"""Velocities that are older than the forces beside them, as leap-frog integrators write them.

In a steady state the forces do no work, so <F · V> = 0. A velocity from a time τ earlier is V - τ F / M, and so
    τ = -<F · V> / <F² / M>
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.observe.base import add_to_blocks, jackknife
from hpccg.system.system import System

SIGNIFICANT = 4.0  # standard errors
LONGEST = 0.75  # of the interval of the frames. Half a step is at most half of it


def add_power(sums: dict[str, Any], frame: System) -> None:
    """Add the frame's F · V and F² / M. Collective."""
    force, velocity, mass = frame.particles["force"], frame.particles["velocity"], frame.require_masses()
    acceleration = force / (mass[:, None] * frame.units.energy_per_mv2)
    add_to_blocks(sums, frame.comm.sum(np.array([(force * velocity).sum(), (force * acceleration).sum()])))


def velocity_delay(sums: dict[str, Any], interval: float) -> float:
    """τ from the sums of `add_power`, or 0 if they show none."""
    delay, error = jackknife(sums, lambda mean: -mean[0] / mean[1])
    return float(delay) if SIGNIFICANT * error < delay < LONGEST * interval else 0.0


def without_delay(curves: NDArray, time: NDArray, delay: float) -> NDArray:
    """<F(t) · V(0)> at each `time`, from what delayed velocities give, which is its value at `time + delay`.

    It is odd in t, and that carries the interpolation through 0.
    """
    from scipy.interpolate import CubicSpline

    lags = np.concatenate([-(time + delay)[::-1], time + delay])
    return CubicSpline(lags, np.concatenate([-curves[..., ::-1], curves], axis=-1), axis=-1)(time)
