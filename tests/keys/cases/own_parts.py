"""A plugin with a term and a target."""

import numpy as np

import hpccg


class Bump(hpccg.PairPotential):
    @staticmethod
    def energy(r, height):
        return height * np.exp(-r * r)


class Bumps(hpccg.LinearTerm):
    kind = "bumps"

    def __init__(self, cutoff: float):
        self.cutoff = cutoff

    def unknowns(self, types):
        return [f"{a}-{b}" for k, a in enumerate(types) for b in types[k:]]

    def force(self, coefficients):
        pairs = {pair: {"height": value} for pair, value in coefficients.items()}
        return Bump(pairs, cutoff=self.cutoff, force_shift=True)


class LeftHalf(hpccg.Target):
    name, title = "left_half", "share of the sites in the left half"
    tolerance = 0.2

    def sample(self, frame):
        fractions = (frame.wrapped()[0] - frame.box.origin) @ frame.box.inverse
        return frame.comm.sum(int((fractions[:, 0] < 0.5).sum())) / frame.size
