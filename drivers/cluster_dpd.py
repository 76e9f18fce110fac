"""DPD from clusters of Lennard-Jones atoms: Lei, Caswell and Karniadakis, Phys. Rev. E 81, 026704 (2010)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from study import Study

import hpccg

ATOMS, TEMPERATURE, SAMPLE_INTERVAL, MODEL_DT = 10, 3.0, 0.016, 0.008
LJ = hpccg.LennardJones({"1-1": {"epsilon": 1.0, "sigma": 1.0}}, cutoff=2.5, shift=True)


class State(NamedTuple):
    gyration: float
    density: float
    acceleration: float = 0.0
    published: dict[str, tuple[float | None, ...]] = {}
    friction: tuple[float, float] | None = None  # the sizes of the paper's fits

    def __str__(self) -> str:
        return f"Rg {self.gyration} density {self.density}"


STATES = [
    State(
        0.95,
        0.8,
        0.02,
        {"atoms": (0.0234, 7.41, 395), "DPD": (0.0195, 9.69, 621), "Langevin": (0.0063, None, None)},
        (1060, 80.1),
    ),
    State(0.95, 0.4, 0.005, {"atoms": (0.271, 1.05, 9.69), "DPD": (0.269, 1.075, 9.98)}, (970, 35.6)),
    State(
        1.4397,
        0.8,
        0.02,
        {"atoms": (0.0255, 7.08, 347), "DPD": (0.00525, 41.23, 9810), "mean field": (0.53, 0.74, None)},
    ),
    State(1.4397, 0.4, 0.01, {"atoms": (0.141, 1.66, 29.4), "DPD": (0.133, 2.26, 42.47)}),
]


class Size(NamedTuple):
    clusters: int | None  # by default, as many as fill the paper's box
    flow_side: float  # the box of a flow is twice as tall
    dt: float
    settle: float  # these are times
    sample: float
    longest_lag: float
    flow: float  # at density 0.8, and twice as long at 0.4
    model: float
    iterations: int


SIZES = {
    "quick": Size(64, 10.0, 0.004, 0.4, 3.2, 0.32, 1.0, 6.0, 1),
    "standard": Size(320, 15.0, 0.004, 20.0, 240.0, 24.0, 100.0, 400.0, 12),
    "paper": Size(None, 15.0, 0.001, 100.0, 3000.0, 48.0, 5000.0, 20_000.0, 40),
}


def built(state: State, count: int, temperature: float = TEMPERATURE, tall: int = 1) -> hpccg.System:
    system = hpccg.build_clusters(count, ATOMS, state.density, state.gyration)
    hpccg.push_off(system, gyration=state.gyration)
    system = hpccg.replicate(system, [1, tall, 1])
    system.draw_velocities(temperature)
    return system


def atoms(
    study: Study, state: State, name: str, build: Callable[[], hpccg.System], temperature: float = TEMPERATURE
) -> hpccg.Simulation:
    size, held = SIZES[study.size], hpccg.Constraints(gyration=state.gyration)
    simulation = hpccg.Simulation(build, [LJ], constraints=held, checkpoint=study.checkpoint(f"{state} {name}"))
    simulation.dt, simulation.thermostat = size.dt / 2, hpccg.Langevin(temperature, 0.1)
    simulation.run(round(0.2 * size.settle / size.dt))
    simulation.dt, simulation.thermostat = size.dt, hpccg.NoseHoover(temperature, 0.5)
    simulation.run(round(size.settle / size.dt))
    return simulation


def fine_box(study: Study, state: State, name: str = "atoms", temperature: float = TEMPERATURE) -> hpccg.Simulation:
    count = SIZES[study.size].clusters or round(20**3 * state.density / ATOMS)
    return atoms(study, state, name, lambda: built(state, count, temperature), temperature)


def reach(state: State, system: hpccg.System, size: Size) -> float:
    return round(min(2.3 * state.gyration + 2.5, system.box.half_width - 0.15, size.flow_side / 2 - 0.15), 1)


def viscosities(simulation: hpccg.Simulation, state: State, time: float, strength: float = 1.0) -> dict[str, Any]:
    """The shear has twice the steepest rate of the paper's Poiseuille flow, by its own viscosity."""
    assert simulation.dt
    steepest = state.density * state.acceleration * 7.5 / state.published["atoms"][1]  # type: ignore[operator]
    flows = {
        "Poiseuille": hpccg.Poiseuille(strength * state.acceleration),
        "Lees-Edwards": hpccg.Shear(float(f"{2 * steepest:.2g}")),
    }
    found, steps = {}, round(time / simulation.dt)
    for name, simulation.flow in flows.items():
        simulation.run(steps // 8)
        found[name] = simulation.observe(hpccg.FlowViscosity(), every=10)
        simulation.run(steps)
        simulation.unobserve(found[name])
    return found


class Measured(NamedTuple):
    rdf: hpccg.RDF
    pressure: hpccg.MeanPressure
    motion: hpccg.Correlations
    stress: hpccg.StressCorrelation


def watch(simulation: hpccg.Simulation, size: Size, mapping: Any = None) -> Measured:
    assert simulation.dt
    every, lags = round(SAMPLE_INTERVAL / simulation.dt), round(size.longest_lag / SAMPLE_INTERVAL)
    return Measured(
        simulation.observe(
            hpccg.RDF(min(7.0, 0.99 * simulation.system.box.half_width), 70), 20 * every, mapping=mapping
        ),
        simulation.observe(hpccg.MeanPressure(), 10 * every),
        simulation.observe(hpccg.Correlations(lags // 10, ["msd"]), 10 * every, mapping=mapping),
        simulation.observe(hpccg.StressCorrelation(lags // 4), every),
    )


def report(study: Study, state: State, name: str, found: Measured, flows: dict[str, Any]) -> None:
    label, published = f"{state}, {name}", state.published.get(name, (None,) * 3)
    diffusion = found.motion.diffusion()
    study.report(f"{label}: pressure", *found.pressure.result())
    study.report(f"{label}: diffusion", *diffusion, published[0])
    if flows:
        study.report(f"{label}: viscosity, Green-Kubo", *found.stress.viscosity(), published[1])
        for method, each in flows.items():
            study.report(f"{label}: viscosity, {method}", *each.result(), published[1])
        values, errors = np.array([each.result() for each in flows.values()]).T
        viscosity, error = np.average(values, weights=errors**-2.0), (errors**-2.0).sum() ** -0.5
        schmidt = viscosity / (state.density * diffusion[0])
        study.report(f"{label}: viscosity, both flows", viscosity, error, published[1])
        study.report(
            f"{label}: Schmidt number",
            schmidt,
            abs(schmidt) * np.hypot(error / viscosity, diffusion[1] / diffusion[0]),
            published[2],
        )


def sites_of(system: hpccg.System) -> hpccg.System:
    sites = hpccg.MoleculeMapping()(system).copy(["mass", "image"])
    sites.box, sites.step, sites.time = hpccg.Box(sites.box.lengths), 0, 0.0
    sites.draw_velocities(TEMPERATURE)
    return sites


def compare(study: Study, state: State, panels: Any) -> None:
    size, mapping = SIZES[study.size], hpccg.MoleculeMapping()
    fine = fine_box(study, state)
    cutoff, every = reach(state, fine.system, size), round(SAMPLE_INTERVAL / size.dt)
    mean_force = fine.observe(hpccg.MeanForce(cutoff, 0.15), 10 * every, mapping=mapping)
    fluctuations = hpccg.PairFluctuations(cutoff, 0.1, round(size.longest_lag / SAMPLE_INTERVAL))
    fine.observe(fluctuations, every, mapping=mapping)
    runs = {"atoms": watch(fine, size, mapping)}
    fine.run(round(size.sample / size.dt))
    model, friction = mean_force.solve(TEMPERATURE), fluctuations.solve(TEMPERATURE)
    tall = atoms(study, state, "flow", lambda: built(state, round(size.flow_side**3 * state.density / ATOMS), tall=2))
    start = tall.remember("sites", lambda: sites_of(tall.system).gather("position")["position"])
    flows = {"atoms": viscosities(tall, state, size.flow * 0.8 / state.density)}

    def tall_sites() -> hpccg.System:
        sites = hpccg.System.from_arrays(hpccg.Box(tall.system.box.lengths), start, mass=float(ATOMS))
        sites.draw_velocities(TEMPERATURE)
        return sites

    gamma, pair_friction = friction.langevin["1"], hpccg.PairFriction(friction.tables, temperature=TEMPERATURE)
    models = {
        "mean field": ([], hpccg.Bussi(TEMPERATURE, 5.0)),
        "Langevin": ([], hpccg.Langevin(TEMPERATURE, ATOMS / gamma[0])),
        "DPD": ([pair_friction], None),
    }
    dt = MODEL_DT / 2 ** max(np.ceil(np.log2(friction.running[0].max() / ATOMS * MODEL_DT / 0.15)), 0)
    for name, (extra, thermostat) in models.items():
        options = {"forces": model.forces() + extra, "dt": dt if extra else 2 * MODEL_DT, "thermostat": thermostat}
        coarse = hpccg.Simulation(
            lambda: sites_of(fine.system), checkpoint=study.checkpoint(f"{state} {name}"), **options
        )
        coarse.run(round(size.settle / coarse.dt))
        runs[name], heat = watch(coarse, size), coarse.observe(hpccg.Profile("x", 1), 100)
        coarse.run(round(size.model / 2 / coarse.dt))
        study.report(
            f"{state}, {name}: temperature at dt = {coarse.dt:g}",
            *np.ravel(heat.result("temperature")) * coarse.system.size / (coarse.system.size - (name != "Langevin")),
        )
        if name != "Langevin":
            coarse = hpccg.Simulation(tall_sites, checkpoint=study.checkpoint(f"{state} {name} flow"), **options)
            slowness = state.published.get(name, state.published["atoms"])[1] / state.published["atoms"][1]
            flows[name] = viscosities(coarse, state, size.model * (dt / MODEL_DT if extra else 1), slowness)
    study.report(
        f"{state}: start of the plateau",
        friction.plateau[0],
        None,
        {0.95: 3.0, 1.4397: 15.0}[state.gyration] if state.density == 0.8 else None,
    )
    study.report(f"{state}: Langevin friction", *gamma)
    for name, found in runs.items():
        report(study, state, name, found, flows.get(name, {}))
        panels[0].plot(found.rdf.r, found.rdf.result()[0], "-" if name == "atoms" else "--", label=name)
    study.report(
        f"{state}, DPD: RDF error", np.abs(runs["DPD"].rdf.result()[0] - runs["atoms"].rdf.result()[0])[10:].max()
    )
    plot_friction(study, state, friction, panels[1:3])
    for name in ("atoms", "DPD"):
        flow = flows[name]["Poiseuille"]
        panels[3].errorbar(
            flow.y, *np.array(flow.profile()) * state.acceleration / flow.sums["flow"]["acceleration"], label=name
        )
    panels[0].set(xlabel="r", ylabel="g(r)", title=str(state))
    panels[3].set(xlabel="y", ylabel="velocity, at the paper's force")


def plot_friction(study: Study, state: State, friction: hpccg.MeasuredFriction, panels: Any) -> None:
    bins, table = friction.bins["1", "1"], friction.tables["1", "1"]
    for k, (name, end, power) in enumerate((("radial", 3.6, 4), ("transverse", 3.5, 3))):
        panels[0].errorbar(bins["r"], *bins[name], fmt=".", label=name)
        fit = state.friction and state.friction[k] * (1 - np.append(2.45, table.r) / end).clip(0) ** power
        error = np.interp(2.45, bins["r"], bins[name][1])
        study.report(
            f"{state}: {name} friction at r = 2.45", table(2.45)[k], error, None if fit is None else round(fit[0], 2)
        )
        if fit is not None:
            panels[0].plot(table.r, fit[1:], "k:", label=None if k else "published fits")
    panels[1].errorbar(friction.time, *friction.running)
    panels[1].axvspan(*friction.plateau, alpha=0.2, label="plateau")
    panels[0].set(xlabel="r", ylabel="friction")
    panels[1].set(xlabel="upper limit", ylabel="pair friction on a site", xscale="log")


def equation_of_state(study: Study) -> None:
    """And the potential over kT, which should hardly depend on the temperature."""
    size, mapping = SIZES[study.size], hpccg.MoleculeMapping()
    with study.figure("state", 2, 2) as panels:
        for gyration, (pressures, potentials) in zip((0.95, 1.4397), panels.reshape(2, 2), strict=True):
            rows = []
            for density, temperature in [(each, TEMPERATURE) for each in (0.2, 0.4, 0.6, 0.8)] + [
                (0.8, 2.0),
                (0.8, 5.0),
            ]:
                state = State(gyration, density)
                fine = fine_box(study, state, f"at {temperature}", temperature)
                made = hpccg.coarse_grain(
                    fine,
                    mapping,
                    hpccg.MeanForce(reach(state, fine.system, size), 0.2),
                    steps=round(size.sample / 8 / size.dt),
                    check=hpccg.Check(round(size.model * 10)),
                    out=study.out / "models" / f"{state} at {temperature}".replace(" ", "-"),
                    overwrite=True,
                )
                found, table = made.report["pressure"], made.model.pairs["1", "1"]
                for label, key in (("atoms", "fine"), ("mean field", "coarse")):
                    study.report(
                        f"equation of state, {state}, T {temperature}, {label}", found[key], found[f"{key}_error"]
                    )
                rows += [(density, found["fine"], found["coarse"])] * (temperature == TEMPERATURE)
                if density == 0.8:
                    r = np.linspace(*table.trusted)
                    potentials.plot(r, table(r)[0] / temperature, label=f"T = {temperature}")
            pressures.plot(*np.array(rows).T[:2], "o", label="atoms")
            pressures.plot(*np.array(rows).T[::2], label="mean field")
            pressures.set(xlabel="density", ylabel="pressure", title=f"Rg {gyration}")
            potentials.set(xlabel="r", ylabel="potential / kT")


def inversion(study: Study) -> None:
    size, state = SIZES[study.size], State(1.2, 0.8)
    fine = fine_box(study, state)
    made = hpccg.coarse_grain(
        fine,
        hpccg.MoleculeMapping(),
        hpccg.BoltzmannInversion(
            reach(state, fine.system, size), 0.1, iterations=size.iterations, steps=max(round(size.model * 20), 100)
        ),
        steps=round(size.sample / 2 / size.dt),
        check=hpccg.Check(round(size.model * 60)),
        out=study.out / "models" / "inversion",
        overwrite=True,
    )
    found = made.report["pressure"]
    study.report(f"{state}, atoms: pressure", found["fine"], found["fine_error"], 6.5)
    study.report(f"{state}, inversion: pressure", found["coarse"], found["coarse_error"], 5.37)
    study.report(f"{state}, inversion: RDF error", made.report["rdf_error"], made.report["rdf_error_at"]["noise"])


if __name__ == "__main__":
    with Study(__doc__) as study:
        with study.figure("clusters", 4, 4) as panels:
            for state, row in zip(STATES, panels.reshape(4, 4), strict=True):
                compare(study, state, row)
        equation_of_state(study)
        inversion(study)
