"""Measure frames as a job's targets do, and judge models whose truth is known."""

import numpy as np

import hpccg
from hpccg.targets.stretch import Scope, Stretch

from support.systems import UNIT


def measured(target, frames, reach=2.5):
    """A stretch in which this target has seen these frames."""
    first = frames[0]
    scope = Scope(first.units, first.box.dimensions, {"kind": "identity"}, reach, kt=1.0, density=first.spacing**-3)
    plan = target.plan(first, scope)
    stretch = Stretch(scope, [target], {target.name: plan})
    stretch.observers[target.name] = observer = target.observer(plan)
    for frame in frames:
        observer.observe(frame)
    return stretch


def trimers(comm, seed=1, count=125, **options):
    """A liquid of bent, flexible trimers of Lennard-Jones beads, as a simulation."""

    def build():
        system = hpccg.build_chains(count, 3, 0.7, seed=seed, comm=comm)
        hpccg.push_off(system, 0.97)
        system.set_special(lj=[0, 0, 1])
        system = hpccg.GroupMapping(1, angles=True)(system)
        system.draw_velocities(1.5, seed)
        return system

    forces = [
        hpccg.LennardJones({"1-1": UNIT}, cutoff=2.0, force_shift=True),
        hpccg.HarmonicBond({"1": {"k": 100.0, "r0": 1.0}}),
        hpccg.HarmonicAngle({"1": {"k": 5.0, "theta0": 120.0}}),
    ]
    return hpccg.Simulation(
        build, forces, dt=0.006, thermostat=hpccg.Langevin(1.5, 1.0), seed=seed, comm=comm, **options
    )


def trimer_model(depth=1.0, has_angles=True):
    """Tables of those very forces; or with a well that is so many times as deep, or with no angle term."""
    r = np.linspace(0.6, 2.0, 1401)
    energy, force = 4 * (r**-12 - r**-6), 24 * (2 * r**-13 - r**-7)
    pair = hpccg.Table(r, depth * (energy - energy[-1] + (r - 2.0) * force[-1]), depth * (force - force[-1]))
    r, degrees = np.linspace(0.2, 2.0, 181), np.linspace(0.0, 180.0, 181)
    terms = {"bonds": {"1": hpccg.Table(r, 100 * (r - 1) ** 2, -200 * (r - 1))}}
    if has_angles:
        bend = np.radians(degrees - 120)
        terms["angles"] = {"1": hpccg.Table(degrees, 5 * bend**2, -10 * bend * np.pi / 180)}
    model = hpccg.Model({("1", "1"): pair}, terms)
    model.dt = 0.006
    return model


def judge_trimers(comm, out, model, seed=1, steps=6000, budget=16):
    """The report. With no model, one is fitted, and the identity mapping makes it exact."""
    fine = trimers(comm, seed)
    fine.run(2000)
    forces, check = model or hpccg.ForceMatching(2.0, 0.04), hpccg.Check(steps, budget=budget)
    options = {"steps": steps, "every": 20, "check": check, "seed": seed, "out": out, "overwrite": True}
    return hpccg.coarse_grain(fine, hpccg.IdentityMapping(), forces, **options).report
