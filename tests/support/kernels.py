"""A memory kernel whose VACF is known exactly, by partial fractions of its Laplace transform."""

import numpy as np
from numpy.polynomial import Polynomial

import hpccg

TERMS = [(20, 40, 10, 15), (4, 6, -2, 3), (1, 1, 0.5, 0.7)]  # a, b, c, ω
FRICTION = 1 / 0.30280138


def exact_kernel(t):
    return sum(np.exp(-a * t / 2) * (b * np.cos(w * t) + c * np.sin(w * t)) for a, b, c, w in TERMS)


def exact_vacf(t, derivative=0):
    s, above, below = Polynomial([0, 1]), Polynomial([0]), Polynomial([1])
    for a, b, c, w in TERMS:
        own = (s + a / 2) ** 2 + w * w
        above, below = above * own + (b * (s + a / 2) + c * w) * below, below * own
    whole = s * below + above
    poles = whole.roots()
    return (np.exp(np.multiply.outer(t, poles)) @ (poles**derivative * below(poles) / whole.deriv()(poles))).real


def known_kernel(scale=1.0, time_unit=None):
    rows = [(a, w, np.sqrt(b / 2 - w * c / a), np.sqrt(b / 2 + w * c / a)) for a, b, c, w in TERMS]
    return hpccg.MemoryKernel(scale * np.array(rows), time_unit)
