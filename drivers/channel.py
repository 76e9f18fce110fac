"""Flow between two walls, beside the parabola that the Green-Kubo viscosity of the bulk fluid gives.

A body force drives a WCA fluid between frozen crystal walls. The bulk fluid is then run at rest, at the density and
temperature of the middle of the channel.
"""

from dataclasses import dataclass

import numpy as np
from study import Study

import hpccg

TEMPERATURE, DENSITY, DT, ACCELERATION = 1.0, 0.8, 0.005, 0.012
CELL = (4 / DENSITY) ** (1 / 3)
FCC = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
PLATEAU = 1.5  # the time by which the correlation of the stress has died away
STRESS_EVERY = 5


@dataclass(frozen=True)
class Size:
    cells: tuple[int, int, int]  # the first and last along y are the walls
    warm_up: int
    flow_steps: int
    bulk_steps: int


SIZES = {
    "quick": Size((4, 10, 4), 4000, 10_000, 10_000),
    "standard": Size((5, 15, 5), 16_000, 280_000, 200_000),
    "paper": Size((10, 30, 10), 100_000, 10_000_000, 20_000_000),
}


def repulsion(*types: str) -> list[hpccg.WCA]:
    pairs = [(one, other) for one in types for other in types if one <= other]
    return [hpccg.WCA({pair: {"epsilon": 1.0, "sigma": 1.0} for pair in pairs})]


def channel(cells: tuple[int, int, int]) -> hpccg.System:
    corners = np.indices(cells).reshape(3, -1).T
    is_wall = np.isin(corners[:, 1], [0, cells[1] - 1]).repeat(len(FCC))
    system = hpccg.System.from_arrays(
        hpccg.Box(CELL * np.array(cells), periodic=(True, False, True)),
        CELL * (corners[:, None] + FCC + 0.25).reshape(-1, 3),
        types=np.where(is_wall, "wall", "fluid").tolist(),
    )
    system.draw_velocities(3 * TEMPERATURE)
    return system


def drive(study: Study, size: Size) -> tuple[hpccg.FlowViscosity, hpccg.Profile]:
    simulation = hpccg.Simulation(
        lambda: channel(size.cells),
        repulsion("fluid", "wall"),
        dt=DT,
        frozen=["wall"],
        thermostat=hpccg.Langevin(2 * TEMPERATURE, 1.0),
        checkpoint=study.checkpoint("channel"),
    )
    simulation.run(size.warm_up // 10)
    simulation.thermostat, simulation.flow = hpccg.Bussi(TEMPERATURE, 1.0), hpccg.BodyForce(ACCELERATION)
    simulation.run(size.warm_up)
    bins = 2 * size.cells[1]
    observers = simulation.observe(hpccg.FlowViscosity(bins), 50), simulation.observe(hpccg.Profile("y", bins), 200)
    simulation.run(size.flow_steps)
    return observers


def green_kubo(study: Study, size: Size, density: float, temperature: float) -> hpccg.StressCorrelation:
    def bulk() -> hpccg.System:
        system = hpccg.build_lattice("fcc", size.cells[0], density)
        system.draw_velocities(3 * temperature)
        return system

    simulation = hpccg.Simulation(
        bulk, repulsion("1"), dt=DT, thermostat=hpccg.Bussi(temperature, 1.0), checkpoint=study.checkpoint("bulk")
    )
    simulation.run(size.warm_up)
    stress = simulation.observe(hpccg.StressCorrelation(round(1.2 * PLATEAU / (STRESS_EVERY * DT))), STRESS_EVERY)
    simulation.run(size.bulk_steps)
    return stress


def main() -> None:
    with Study(__doc__) as study:
        size = SIZES[study.size]
        flow, profile = drive(study, size)
        y, (velocity, noise) = flow.y, flow.profile()
        from_centre = y - 0.5 * CELL * size.cells[1]
        middle = np.abs(from_centre) < 0.35 * CELL * (size.cells[1] - 2)
        density, temperature = (profile.result(name)[0][middle].mean() for name in ("density", "temperature"))
        study.report("density in the middle", density)
        study.report("temperature in the middle", temperature)
        study.report("viscosity from the curvature of the flow", *flow.result())
        stress = green_kubo(study, size, round(density, 4), round(temperature, 3))
        viscosity, error = stress.viscosity(PLATEAU)
        study.report("viscosity by Green-Kubo", viscosity, error)
        study.report("its change over the second half of the integral", *stress.viscosity_change(PLATEAU))
        # The height of the parabola is not predicted: it depends on where the fluid sticks to the walls.
        parabola = -density * ACCELERATION * from_centre**2 / (2 * viscosity)
        parabola += (velocity - parabola)[middle].mean()
        misfit = np.sqrt(np.nanmean((velocity - parabola)[2:-2] ** 2))
        study.report("RMS distance of the flow from that parabola, over its peak", misfit / parabola.max())
        with study.figure("channel", 1, 1) as (axes,):
            axes.errorbar(y, velocity, noise, fmt="o", markersize=3, label="flow")
            axes.plot(y[2:-2], parabola[2:-2], label="Green-Kubo")
            axes.set(xlabel="y", ylabel="velocity along x")


if __name__ == "__main__":
    main()
