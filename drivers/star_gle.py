"""Star polymers in solvent, and the GLE particles that replace them: Wang, Li and Pan, Soft Matter 15, 7567 (2019)."""

import time
from typing import Any, NamedTuple

import numpy as np
from study import Study

import hpccg

UNIT = {"epsilon": 1.0, "sigma": 1.0}
DENSITY, INTERVAL, MODEL_DT = 0.7, 0.02, 0.01
# The relative L2 error of the VACF in per cent, by time step. The paper's Verlet runs were unstable from 0.05 on.
ERRORS = {
    "gjf": {0.005: 0.82, 0.01: 0.79, 0.05: 0.89, 0.1: 1.84},
    "verlet": {0.005: 1.24, 0.01: 2.10, 0.05: None, 0.1: None},
}
SPEED_UPS = {("gjf", 0.1): 112.05, ("verlet", 0.01): 19.55}


class Solution(NamedTuple):
    stars: list[tuple[int, int, int]]  # how many, their arms, and the beads in an arm
    solvent: int
    longest_lag: float = 20.0
    per_chain: int = 1


PAPER = {
    "concentrated": Solution([(1000, 10, 3)], 5000),
    "dilute": Solution([(125, 10, 3)], 125_500, longest_lag=10.0),
    "mixture": Solution([(1000, 4, 1), (1000, 10, 2), (200, 10, 10)], 5000),  # its box fits 200, though it lists 216
    "chains": Solution([(1000, 10, 3)], 5000, per_chain=5),
}


class Size(NamedTuple):
    shares: tuple[float, ...]  # of the paper's numbers of beads, for each solution
    dt: float
    settle: float  # these are times
    sample: tuple[float, ...]
    model: float
    lag_share: float = 1.0


SIZES = {
    "quick": Size((0.02, 0.016, 0.02, 0.02), 0.005, 4.0, (40.0,) * 4, 20.0, lag_share=0.3),
    "standard": Size((1.0, 0.064, 0.15, 0.2), 0.005, 100.0, (600.0, 600.0, 600.0, 600.0), 1000.0),
    "paper": Size((1.0,) * 4, 0.001, 1000.0, (30_000.0,) * 4, 10_000.0),
}


def build(solution: Solution, share: float) -> hpccg.System:
    """Straight arms from each core. In a chain, each core hangs on the last bead of the star before."""
    rng, position, molecule, bonds = np.random.default_rng(1), [], [], []
    counts = [solution.per_chain * round(share * count / solution.per_chain) for count, _, _ in solution.stars]
    solvent = round(share * solution.solvent)
    beads = sum(count * (1 + arms * length) for count, (_, arms, length) in zip(counts, solution.stars, strict=True))
    side = ((beads + solvent) / DENSITY) ** (1 / 3)
    for count, (_, arms, length) in zip(counts, solution.stars, strict=True):
        height, turn = (2 * np.arange(arms) + 1) / arms - 1, np.arange(arms) * np.pi * (3 - 5**0.5)
        spokes = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
        for star in range(count):
            core, linked = len(position) + 1, star % solution.per_chain > 0
            position.append(2 * position[-1] - position[-2] if linked else rng.uniform(0, side, 3))
            bonds += [(core - 1, core)] * linked
            for spoke in spokes @ np.linalg.qr(rng.normal(size=(3, 3)))[0]:
                for bead in range(length):
                    position.append(position[core - 1] + 0.97 * (bead + 1) * spoke)
                    bonds.append((len(position) - 1 if bead else core, len(position)))
            molecule += [core] * (len(position) - len(molecule))
    position += list(rng.uniform(0, side, (solvent, 3)))
    system = hpccg.System.from_arrays(hpccg.Box([side] * 3), position, molecule=molecule + [0] * solvent, bonds=bonds)
    system.set_special(lj=[0, 1, 1])
    hpccg.push_off(system, 0.97)
    hpccg.minimize(system, bead_spring(), steps=100)
    system.draw_velocities(1.0)
    return system


def bead_spring() -> list[Any]:
    return [hpccg.WCA({"1-1": UNIT}), hpccg.Fene({"1": {"k": 30.0, "r0": 1.5, **UNIT}})]


def seconds_per_time(simulation: hpccg.Simulation, steps: int) -> float:
    """Timed on a copy with no observers."""
    bare = hpccg.Simulation(
        simulation.system.copy(), simulation.forces, dt=simulation.dt, thermostat=simulation.thermostat
    )
    bare.run(10)
    began = time.perf_counter()
    bare.run(steps)
    return bare.system.comm.max(time.perf_counter() - began) / (steps * bare.dt)


def run_fine(study: Study, name: str) -> tuple[hpccg.Simulation, hpccg.Correlations]:
    size, solution, index = SIZES[study.size], PAPER[name], list(PAPER).index(name)
    simulation = hpccg.Simulation(
        lambda: build(solution, size.shares[index]),
        bead_spring(),
        dt=size.dt,
        thermostat=hpccg.Langevin(1.0, 1.0),
        checkpoint=study.checkpoint(name),
    )
    simulation.run(round(size.settle / size.dt))
    simulation.thermostat = hpccg.NoseHoover(1.0, 2.0)
    found = hpccg.Correlations(round(solution.longest_lag * size.lag_share / INTERVAL), ["vacf", "fvcf", "msd"])
    simulation.observe(found, round(INTERVAL / size.dt), mapping=hpccg.MoleculeMapping())
    simulation.run(round(size.sample[index] / size.dt))
    return simulation, found


def run_model(
    study: Study,
    name: str,
    kernels: dict[str, Any],
    masses: dict[str, int],
    longest_lag: float,
    dt: float = MODEL_DT,
    integrator: str = "gjf",
) -> tuple[hpccg.Simulation, hpccg.Correlations]:
    def free_particles() -> hpccg.System:
        types = np.repeat(list(kernels), 1000)
        position = np.random.default_rng(1).uniform(0, 1000, (len(types), 3))
        system = hpccg.System.from_arrays(hpccg.Box([1000.0] * 3), position, types=types)
        system.set_masses(masses)
        system.draw_velocities(1.0)
        return system

    checkpoint, every = study.checkpoint(f"{name} {integrator} {dt}"), max(round(0.04 / dt), 1)
    simulation = hpccg.Simulation(
        free_particles, dt=dt, thermostat=hpccg.GLE(1.0, kernels, integrator), checkpoint=checkpoint
    )
    found = simulation.observe(hpccg.Correlations(round(longest_lag / (every * dt))), every)
    simulation.run(round(SIZES[study.size].model / dt))
    return simulation, found


def vacf_error(fine: hpccg.Correlations, model: hpccg.Correlations, kind: str) -> float:
    from scipy.interpolate import CubicSpline

    wanted = CubicSpline(fine.time, fine.result("vacf", kind)[0])(model.time)
    return 100 * np.linalg.norm(model.result("vacf", kind)[0] - wanted) / np.linalg.norm(wanted)


def compare(study: Study, name: str) -> tuple[hpccg.Simulation, hpccg.Correlations, dict[str, Any], dict[str, int]]:
    simulation, fine = run_fine(study, name)
    masses = {str(k): 1 + arms * length for k, (_, arms, length) in enumerate(PAPER[name].stars, start=1)}
    fits = {
        kind: hpccg.fit_kernel(fine.time, fine.result("vacf", kind)[0], slope=fine.result("fvcf", kind)[0] / mass)
        for kind, mass in masses.items()
    }
    kernels = {kind: fit.kernel for kind, fit in fits.items()}
    model = run_model(study, name, kernels, masses, fine.time[-1])[1]
    with study.figure(name, len(masses), 4) as axes:
        for (kind, mass), (memory, vacf, diffusion, msd) in zip(masses.items(), axes.reshape(-1, 4), strict=True):
            label, first, (values, errors) = f"{name}, N{mass}", name == "concentrated", fine.result("vacf", kind)
            study.report(f"{label}: <V²>", 3 * values[0], 3 * errors[0], 0.0968 if first else None)
            study.report(
                f"{label}: terms",
                len(kernels[kind].terms),
                None,
                {"concentrated": 5, "dilute": 8, "chains": 6}.get(name, {5: 4, 21: 10, 101: 7}.get(mass)),
            )
            noise = 100 * np.linalg.norm(errors) / np.linalg.norm(values)
            study.report(
                f"{label}: VACF error in per cent, beside the noise",
                vacf_error(fine, model, kind),
                noise,
                0.79 if first else None,
            )
            memory.plot(fits[kind].time, mass * fits[kind].inverted, label="inverted")
            memory.plot(fine.time, mass * kernels[kind](fine.time), "--", label="fitted")
            for run, found, line in (("beads", fine, "-"), ("GLE", model, "--")):
                study.report(f"{label}: diffusion, {run}", *found.diffusion(kind))
                t, c = found.time, found.result("vacf", kind)[0]
                vacf.plot(t[1:], 3 * c[1:], line, label=run)
                diffusion.plot(t[1:], (np.cumsum(c) - (c + c[0]) / 2)[1:] * t[1], line)
                msd.loglog(t[1:], found.result("msd", kind)[0][1:], line)
            for each, quantity in zip((memory, vacf, diffusion, msd), ("K(t)", "VACF", "D(t)", "MSD"), strict=True):
                each.set(xlabel="t", ylabel=quantity, title=label, xscale="log", xlim=(INTERVAL, fine.time[-1]))
    return simulation, fine, kernels, masses


def time_steps(
    study: Study,
    simulation: hpccg.Simulation,
    fine: hpccg.Correlations,
    kernels: dict[str, Any],
    masses: dict[str, int],
) -> None:
    explicit = seconds_per_time(simulation, 200) / SIZES[study.size].shares[0]  # for 1,000 stars, as in the model
    for integrator, errors in ERRORS.items():
        for dt, published in errors.items():
            label = f"{integrator}, dt = {dt}"
            try:
                run, found = run_model(study, "time step", kernels, masses, fine.time[-1], dt, integrator)
            except hpccg.InputError as error:
                if "unstable" not in str(error):
                    raise
                study.report(f"{label}: unstable, and refused", 1.0, None, None if published else 1.0)
                continue
            study.report(f"{label}: VACF error in per cent", vacf_error(fine, found, "1"), None, published)
            if (integrator, dt) in SPEED_UPS:
                speed_up = explicit / seconds_per_time(run, 2000)
                study.report(
                    f"{label}: speed-up over beads at dt = {simulation.dt}", speed_up, None, SPEED_UPS[integrator, dt]
                )


if __name__ == "__main__":
    with Study(__doc__) as study:
        time_steps(study, *compare(study, "concentrated"))
        for name in list(PAPER)[1:]:
            compare(study, name)
