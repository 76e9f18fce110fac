"""From a VACF to its memory kernel, and to the oscillators that a GLE can run."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.errors import InputError, whole
from hpccg.fit.friction.oscillators import MOST_TERMS, Frequencies, fit_oscillators
from hpccg.fit.friction.volterra import invert
from hpccg.forces.memory import MemoryKernel
from hpccg.io.tables.series import first_uneven
from hpccg.observe.correlations import running_integral

FEWEST_POINTS, MOST_POINTS = 12, 50_000
STILL_FALLING, NOT_DECAYED = 0.02, 0.2  # the size of the last tenth of a VACF, over its first value


@dataclass(frozen=True)
class KernelFit:
    """What `fit_kernel` found.

    Attributes:
        kernel: the fitted oscillators.
        time, inverted: the kernel from the Volterra equation, per unit mass, out to where the VACF is only noise.
        error: the relative L2 difference between the VACF and the one that `kernel` gives a free particle.
    """

    kernel: MemoryKernel
    time: NDArray
    inverted: NDArray
    error: float
    warnings: list[str]


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _length_with_signal(c: NDArray) -> int:
    """Four times as long as the VACF stands clear of its noise. More would add only noise to the friction."""
    late = c[len(c) // 2 :]
    lags = np.arange(len(late))
    noise = _rms(late - np.polynomial.Polynomial.fit(lags, late, 1)(lags))  # a slow tail is signal, however low
    clear = np.flatnonzero(np.abs(c) > 5 * noise)
    return max(4 * int(clear[-1]), 200) if len(clear) else len(c)


def _continued(c: NDArray) -> NDArray:
    """A VACF that ends early, carried on by linear prediction if that foretells its last tenth, as with exact data."""
    stride, order = max(len(c) // 100, 1), 12
    known, reach = len(c) - len(c) // 10, order * stride
    if known - len(c) // 4 < 3 * reach or _rms(c[known:]) < 1e-5:
        return c
    rows = np.lib.stride_tricks.sliding_window_view(c[len(c) // 4 : known], reach + 1)[:, ::stride]
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-9)[0]
    if np.abs(np.roots([1, *-weights[::-1]])).max() > 0.995:
        return c
    longer = np.append(c[:known], np.zeros(10 * len(c)))
    for k in range(known, len(longer) - stride, stride):
        longer[k : k + stride] = weights @ longer[k - reach : k].reshape(order, stride)
    if _rms(longer[known : len(c)] - c[known:]) > 0.003 * _rms(c[known:]):
        return c
    return np.append(c, longer[len(c) : np.flatnonzero(np.abs(longer) > 1e-6)[-1]])


def oscillators_for(c: NDArray, terms: int | None, friction: float | None = None) -> MemoryKernel:
    """For a VACF that starts at 1, with its interval as the unit of time. By default, its own friction."""
    grid = Frequencies(len(c))
    transform, integral = grid.transform(c)
    if integral <= 0 and not friction:
        raise InputError(
            "the VACF's integral is not positive, so it shows no diffusion and has no finite friction. "
            "Sample for longer, or end it before it sinks into noise."
        )
    return fit_oscillators(grid, transform, friction or 1 / integral, terms, lambda kernel: vacf_error(kernel, c))


def free_vacf(kernel: MemoryKernel, count: int) -> NDArray:
    """At 0, 1, 2, ..."""
    from scipy.linalg import expm

    leap = expm(-kernel.drift())
    states = np.eye(len(leap))[:, :1]
    while states.shape[1] < count:
        states, leap = np.hstack([states, leap @ states]), leap @ leap
    return states[0, :count]


def vacf_error(kernel: MemoryKernel, c: NDArray) -> float:
    return _rms(free_vacf(kernel, len(c)) - c) / _rms(c)


def fit_kernel(
    time: ArrayLike,
    vacf: ArrayLike,
    *,
    slope: ArrayLike | None = None,
    curvature: ArrayLike | None = None,
    terms: int | None = None,
    equation: str = "first",
    regularisation: str = "tikhonov",
    strength: float | None = None,
    time_unit: str | None = None,
) -> KernelFit:
    """The memory kernel of a free particle that has this VACF.

    Args:
        time, vacf: evenly spaced from 0. The VACF need not be normalised.
        slope: dC/dt where it was measured, as <f(t) v(0)> / m.
        curvature: likewise d²C/dt², as -<f(t) f(0)> / m², for the second equation.
        terms: how many oscillators. By default, as many as lower the error by a tenth each.
        equation: the Volterra equation of the "first" or the "second" kind.
        regularisation: "tikhonov", "svd" (truncated) or "none".
        strength: over the largest singular value. By default, by generalised cross-validation.
        time_unit: as for `MemoryKernel`.
    """
    time, vacf = np.asarray(time, float), np.asarray(vacf, float)
    extras = [None if each is None else np.asarray(each, float) for each in (slope, curvature)]
    if vacf.ndim != 1 or any(
        each.shape != vacf.shape or not np.isfinite(each).all() for each in (time, vacf, *extras) if each is not None
    ):
        raise InputError("the times and the correlations must be finite, and lists of one length")
    if len(vacf) < FEWEST_POINTS or time[0] != 0 or vacf[0] <= 0:
        raise InputError(
            f"a VACF needs at least {FEWEST_POINTS} points, and must start with a positive value at time 0"
        )
    if (odd := first_uneven(time)) is not None:
        raise InputError(
            f"the times are not evenly spaced: {time[odd]:g} follows {time[odd - 1]:g}. Resample the VACF."
        )
    if terms is not None and whole("terms", terms) > 2 * MOST_TERMS:
        raise InputError(f"terms may be at most {2 * MOST_TERMS}, not {terms}")
    interval, c, warnings = time[-1] / (len(time) - 1), vacf / vacf[0], []
    c = c[: min(_length_with_signal(c), MOST_POINTS)]
    tail, end = _rms(c[-max(len(c) // 10, 2) :]), time[len(c) - 1]
    if tail > STILL_FALLING:
        warnings.append(
            f"the VACF has not decayed: near t = {end:g} it is still {tail:.0%} of its first value. "
            "Measure it for longer lags."
        )
    if tail > NOT_DECAYED:
        raise InputError(warnings[0])
    if c[1] < 0.8:
        warnings.append(
            f"the VACF falls to {c[1]:.0%} in one interval, so the start of the kernel is not resolved. "
            "Sample more often."
        )
    measured = [
        each if each is None else each[: len(c)] * interval**k / vacf[0] for k, each in enumerate(extras, start=1)
    ]
    inverted = invert(c, measured[0], measured[1], equation, regularisation, strength) / interval**2
    fitted = oscillators_for(_continued(c), terms)
    error, samples = vacf_error(fitted, c), np.arange(len(c))
    gap = (running_integral(inverted * interval**2 - fitted(samples), samples)[-1]) / fitted.friction
    if abs(gap) > 0.15:
        warnings.append(
            f"the integrals of the inverted and the fitted kernel differ by {abs(gap):.0%}. "
            "Trust the fit, or for noisy "
            "data use the first equation with regularisation."
        )
    return KernelFit(MemoryKernel(fitted.terms / interval, time_unit), time[: len(c)], inverted, error, warnings)
