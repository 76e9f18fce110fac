"""The time of a frame of the Voronoi mapping, with ten particles to a site, beside that of a step of the particles."""

from launching import machine, print_heading, print_row, timed
from scaling import FORCES

import hpccg

STEPS = 20


class Idle(hpccg.Accumulator):
    def observe(self, frame: hpccg.System) -> None:
        pass


def measure(copies: int) -> None:
    system = hpccg.build_lattice("fcc", 9, 0.8442)
    system.draw_velocities(4.0)
    hpccg.Simulation(system, FORCES, dt=0.004, thermostat=hpccg.Langevin(2.0, 0.5)).run(1000)
    simulation = hpccg.Simulation(hpccg.replicate(system, [copies] * 3), FORCES, dt=0.004)
    simulation.system.draw_velocities(2.0)
    simulation.run(100)
    size = simulation.system.size
    plain, mapping = timed(simulation.run, STEPS)[0] / STEPS, hpccg.VoronoiMapping(size // 10)
    simulation.observe(Idle(), mapping=mapping)
    start = timed(simulation.run, 3)[0]
    frame = timed(simulation.run, STEPS)[0] / STEPS - plain
    print_row(
        size,
        size // 10,
        start,
        1e3 * frame,
        1e6 * frame / size,
        frame / plain,
        "{}, {:.1f}".format(*mapping.iterations),
    )


if __name__ == "__main__":
    print(machine())
    print_heading("particles", "sites", "start, s", "ms a frame", "µs a particle", "in steps", "iterations")
    for copies in (1, 2, 3, 4, 5):
        measure(copies)
