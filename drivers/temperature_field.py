"""The studies of Uranagase and Ogata, Phys. Rev. E 104, 065301 (2021), and a shear flow held in the same way."""

from typing import Any, NamedTuple

import numpy as np
from study import Study

import hpccg

UNIT = {"epsilon": 1.0, "sigma": 1.0}
DENSITY = 0.75
FOUR = [1.25, 1.5, 1.35, 1.0]
MAXWELL = [1.25126, 1.49556, 1.35115, 1.00699]
# T - T* at t = 1000 at the hot and the cold point, by time step.
DRIFT = {
    "verlet": {
        0.0005: (-5.40e-5, 5.26e-5),
        0.001: (-2.16e-4, 2.11e-4),
        0.002: (-8.61e-4, 8.41e-4),
        0.004: (-3.42e-3, 3.33e-3),
        0.008: (-1.36e-2, 1.31e-2),
    },
    "rk4": {
        0.0005: (5.97e-8, -3.25e-7),
        0.001: (-6.35e-6, -2.61e-6),
        0.002: (-2.03e-4, -9.40e-5),
        0.004: (-6.60e-3, -3.11e-3),
        0.008: (-1.82e-1, -8.85e-2),
    },
    "three-eighths": {
        0.0005: (1.59e-8, -1.74e-8),
        0.001: (1.92e-6, -7.83e-7),
        0.002: (6.03e-5, -1.57e-5),
        0.004: (1.36e-3, -5.70e-4),
        0.008: (-3.80e-2, -3.36e-2),
    },
}


class Size(NamedTuple):
    length: float
    dt: float
    integrator: str
    settle: float  # these three are times
    sample: float
    drift: float
    drift_steps: tuple[float, ...]
    bins: int
    per_stretch: int  # samples of the drift


SIZES = {
    "quick": Size(40.0, 0.004, "projection", 2.0, 4.0, 0.64, (0.004, 0.008), 8, 5),
    "standard": Size(120.0, 0.004, "projection", 200.0, 600.0, 64.0, (0.002, 0.004, 0.008), 24, 100),
    "paper": Size(120.0, 0.001, "three-eighths", 4000.0, 200_000.0, 1024.0, tuple(DRIFT["rk4"]), 60, 125),
}


class Held(hpccg.Accumulator):
    """The temperatures at the points, frame by frame."""

    def __init__(self, field: hpccg.TemperatureField) -> None:
        self.field = field

    def observe(self, frame: hpccg.System) -> None:
        self.sums.setdefault("rows", []).append(self.field.measure(frame).tolist())


def settled(study: Study, name: str, field: Any, square: bool = False, force: Any = None) -> hpccg.Simulation:
    size = SIZES[study.size]

    def build() -> hpccg.System:
        box = np.array([1.0, 1.0 if square else 0.5]) * size.length
        count = round(DENSITY * box.prod())
        position = (np.arange(count)[:, None] * [round(size.length * DENSITY**0.5), 1] / count % 1)[:, ::-1] * box
        system = hpccg.System.from_arrays(hpccg.Box(box), position)
        hpccg.push_off(system)
        system.draw_velocities(1.25)
        return system

    forces = [force or hpccg.WCA({"1-1": UNIT})]
    simulation = hpccg.Simulation(build, forces, dt=size.dt, thermostat=field, checkpoint=study.checkpoint(name))
    simulation.run(round(size.settle / size.dt))
    return simulation


def profiled(study: Study, simulation: hpccg.Simulation, axis: str = "x", longer: float = 1.0) -> hpccg.Profile:
    size = SIZES[study.size]
    profile = hpccg.Profile(axis, size.bins, offset=-0.5, velocity_bins=40 * (axis == "x"))
    simulation.observe(profile, every=round(0.2 / size.dt))
    simulation.run(round(longer * size.sample / size.dt))
    return profile


def plot(axes: Any, profile: hpccg.Profile, name: str, *component: int, label: str | None = None) -> None:
    value, error = (each[:, *component] for each in profile.result(name))
    axes.errorbar(profile.centres[0], value, error, fmt=".-", linewidth=0.8, label=label)
    axes.set(xlabel="x", ylabel=name.replace("_", " "))


def line(
    study: Study, shape: str, targets: list[float], force: Any = None, longer: float = 1.0, tag: str = ""
) -> hpccg.Profile:
    size, name = SIZES[study.size], f"{len(targets)} points {shape} {tag}".strip()
    fractions = np.array([0.25, 0.75] if len(targets) == 2 else [0, 0.25, 0.5, 0.75])
    field = hpccg.TemperatureField(shape, fractions * size.length, targets, integrator=size.integrator)
    simulation = settled(study, name, field, force=force)
    held = simulation.observe(Held(field), every=round(size.sample / size.dt) // 20)
    profile = profiled(study, simulation, longer=longer)
    study.report(f"{name}: largest miss of the held values", np.abs(np.array(held.sums["rows"]) - targets).max())
    value, error = (each[(fractions * size.bins).astype(int)] for each in profile.result("temperature"))
    for k, target in enumerate(targets):
        study.report(f"{name}: temperature at point {k + 1} (target {target})", value[k], error[k])
    return profile


def along_a_line(study: Study) -> hpccg.Profile:
    length = SIZES[study.size].length
    with study.figure("lines", 1, 2) as (left, right):
        for shape in ("linear", "cosine"):
            plot(left, line(study, shape, [1.5, 1.0]), "temperature", label=shape)
            plot(right, line(study, shape, FOUR), "temperature", label=shape)
        cubic = line(study, "cubic", FOUR, longer=4.0)
        plot(right, cubic, "temperature", label="cubic")
        left.plot(np.array([0.25, 0.75]) * length, [1.5, 1.0], "kD", label="targets")
        right.plot(np.arange(4) * length / 4, FOUR, "kD", label="targets")
    return cubic


def steady_state(study: Study, wca: hpccg.Profile) -> None:
    runs = [("WCA", wca, None)]
    for name, shifted in (("LJ", False), ("force-shifted LJ", True)):  # the paper does not say which it used
        force = hpccg.LennardJones({"1-1": UNIT}, cutoff=3.0, force_shift=shifted)
        runs.append((name, line(study, "cubic", FOUR, force, tag=name), 3.57))
    at_points = np.arange(4) * SIZES[study.size].bins // 4
    with study.figure("steady-state", 2, 3) as axes:
        value, error = (each[at_points] for each in wca.result("maxwell_temperature"))
        for k, density in enumerate(wca.result("velocity_distribution")[0][at_points, 0]):
            mean = value[k].mean()
            study.report(f"Maxwell temperature at point {k + 1}", mean, error[k].mean(), MAXWELL[k])
            axes[0].plot(wca.velocities, density, f"C{k}.", label=f"point {k + 1}")
            axes[0].plot(
                wca.velocities,
                np.exp(-(wca.velocities**2) / (2 * mean)) / np.sqrt(2 * np.pi * mean),
                f"C{k}",
                linewidth=0.8,
            )
        axes[0].set(xlabel="$v_x$", ylabel="distribution, and Maxwell's", xlim=(-4, 4))
        for name, profile, pressure in runs:
            value, error = (each[:, 0, 0] for each in profile.result("pressure_tensor"))
            study.report(f"{name}: pressure", value.mean(), error.mean() / np.sqrt(len(error)), pressure)
            study.report(
                f"{name}: spread of the pressure over the bins, beside its noise", value.std(ddof=1), error.mean()
            )
            for quantity in ("heat_balance", "conductivity"):
                study.report(f"{name}: {quantity.replace('_', ' ')}", *profile.result(quantity))
            for each, quantity in zip(
                axes[1:], (["density"], ["pressure_tensor", 0, 0], ["heat_input"], ["heat_flux", 0]), strict=False
            ):
                plot(each, profile, *quantity, label=name)
            temperature, width = profile.result("temperature")[0], np.diff(profile.centres[0])[0]
            axes[5].plot(
                (np.roll(temperature, -1) - np.roll(temperature, 1)) / (2 * width),
                profile.result("heat_flux")[0][:, 0],
                ".",
            )
        axes[5].set(xlabel="dT/dx", ylabel="heat flux")


def in_a_plane(study: Study) -> None:
    size, corners = SIZES[study.size], np.array([[1, 0], [1, 1], [0, 1], [0, 0]])
    with study.figure("planes", 1, 4) as axes:
        for each, shape in zip(axes, ("triangles", "alternating-triangles", "bilinear", "bicubic"), strict=True):
            field = hpccg.TemperatureField(shape, corners * size.length / 2, FOUR, integrator=size.integrator)
            profile = profiled(study, settled(study, shape, field, square=True), "xy")
            value, error = profile.result("temperature")
            for k, at in enumerate(map(tuple, corners * size.bins // 2)):
                study.report(f"{shape}: temperature at point {k + 1} (target {FOUR[k]})", value[at], error[at])
            wave = np.sin(2 * np.pi * profile.centres[0] / size.length)
            study.report(
                f"{shape}: amplitude of sin x sin y, which the mirror forbids", 4 * wave @ value @ wave / value.size
            )
            image = each.pcolormesh(*profile.centres, value.T, vmin=1.0, vmax=1.5, cmap="inferno")
            each.set(title=shape, xlabel="x", ylabel="y", aspect=1)
        each.figure.colorbar(image, label="temperature")


def drift(study: Study) -> None:
    """The drift is steady, so its rate over a shorter run is scaled to the paper's t = 1000."""
    size, stretches, per_stretch = SIZES[study.size], 16, SIZES[study.size].per_stretch
    points, targets = np.array([0.25, 0.75]) * size.length, [1.5, 1.0]
    start = settled(study, "drift start", hpccg.TemperatureField("linear", points, targets)).system
    with study.figure("drift", 1, 1) as (axes,):
        for colour, (integrator, published) in enumerate(DRIFT.items()):
            for dt in size.drift_steps:
                field = hpccg.TemperatureField("linear", points, targets, integrator=integrator, drift_correction=False)
                checkpoint, steps = study.checkpoint(f"drift {integrator} {dt}"), round(size.drift / dt)
                simulation = hpccg.Simulation(
                    start.copy, [hpccg.WCA({"1-1": UNIT})], dt=dt, thermostat=field, checkpoint=checkpoint
                )
                held = simulation.observe(Held(field), every=steps // (stretches * per_stretch))
                simulation.run(steps)
                # Means over stretches, since a bounded wobble of order dt² rides on the drift.
                means = np.reshape(held.sums["rows"][1:], (stretches, per_stretch, 2)).mean(axis=1)
                rates = np.diff(means, axis=0) * stretches * 1000 / size.drift
                mean, error = rates.mean(axis=0), rates.std(axis=0, ddof=1) / np.sqrt(len(rates))
                for k in range(2):
                    study.report(
                        f"drift by t = 1000: {integrator}, dt = {dt}, point {k + 1}",
                        mean[k],
                        error[k],
                        published[dt][k],
                    )
                axes.errorbar(dt, abs(mean[0]), error[0], fmt=f"C{colour}o")
            axes.loglog(list(published), [abs(pair[0]) for pair in published.values()], f"C{colour}", label=integrator)
        axes.set(xlabel="time step", ylabel="drift by t = 1000", title="lines: the paper; points: hpccg")
        axes.set_xticks([], minor=True)
        axes.set_xticks(list(DRIFT["rk4"]), map(str, DRIFT["rk4"]))


def shear(study: Study) -> None:
    points = np.array([0.25, 0.75]) * SIZES[study.size].length
    field = hpccg.FlowField("cubic", points, [0.5, -0.5], direction="y", temperature=1.25)
    profile = profiled(study, settled(study, "shear", field))
    for quantity in ("momentum_balance", "viscosity"):
        study.report(f"shear: {quantity.replace('_', ' ')}", *profile.result(quantity))
    with study.figure("shear", 1, 3) as axes:
        for each, quantity in zip(axes, (["velocity", 1], ["force_input", 1], ["pressure_tensor", 0, 1]), strict=True):
            plot(each, profile, *quantity)


if __name__ == "__main__":
    with Study(__doc__) as study:
        steady_state(study, along_a_line(study))
        in_a_plane(study)
        drift(study)
        shear(study)
