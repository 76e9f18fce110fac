"""Three particles in one dimension: Han, Jin, Wagner and Voth, J. Chem. Phys. 148, 102335 (2018), Table I.

The formulas of the models were not available, so the potential of `forces` is our reading of the table. Case 4B is case
4 without the factors of a half, which tunnels as the paper describes. Each replica hangs from an anchor too heavy to
move.
"""

from typing import Any, NamedTuple

import numpy as np
from study import Study

import hpccg

MASS, ARM, APART, REACH = 1.008, 10.0, 50.0, 1.5
BOLTZMANN, HBAR, ENERGY_PER_MV2 = 0.0019872067, 15.17873, 48.88821291**2


class Case(NamedTuple):
    temperature: float
    beads: int
    well: float
    barrier: float  # between 1 and 3, and twice that between 2 and 3
    shift: float = 0.0
    atoms: tuple[int, ...] = (1, 2)
    bond: float = 0.1
    alpha: float = 2.0


CASES = {
    "1": Case(200.0, 32, 5.0, 2.0),
    "2": Case(200.0, 32, 5.0, 2.0, shift=0.3),
    "3": Case(200.0, 32, 10.0, 5.0, atoms=(2,)),
    "4": Case(50.0, 64, 6.0, 1.7),
    "4B": Case(50.0, 64, 12.0, 1.7, bond=0.2, alpha=1.0),
}
SIZES = {"quick": (2, 1.0, 100.0), "standard": (16, 1.0, 4000.0), "paper": (16, 0.1, 20_000.0)}  # side, dt and fs


class Gaussian(hpccg.BondPotential):
    @staticmethod
    def energy(r: Any, height: Any, alpha: Any) -> Any:
        return height * np.exp(-alpha * r**2)


def forces(case: Case) -> list[Any]:
    springs = {f"0{k}": {"k": case.well / 2, "r0": ARM + case.shift * (k == 2)} for k in (1, 2, 3)}
    return [
        hpccg.HarmonicBond(springs | {"12": {"k": case.bond / 2, "r0": 4.0}}),
        Gaussian({f"{k}3": {"height": k * case.barrier, "alpha": case.alpha} for k in (1, 2)}),
    ]


def replicas(side: int) -> hpccg.System:
    """Half of them start as the mirror image of the others, since some cases seldom change wells."""
    x = np.random.default_rng(1).normal(0, 0.4, (side**2 // 2, 3))
    x = np.column_stack([np.full(side**2, -ARM), np.vstack([x, -x])]).ravel()
    starts, pairs = 4 * np.arange(side**2) + 1, ["01", "02", "03", "12", "13", "23"]
    return hpccg.System.from_arrays(
        hpccg.Box([APART, APART * side, APART * side]),
        np.column_stack([x, APART * np.indices((side, side)).reshape(2, -1).T.repeat(4, axis=0)]),
        types=list("0123") * side**2,
        mass=[1e12, MASS, MASS, MASS] * side**2,
        molecule=starts.repeat(4),
        bonds=[(start + int(a), start + int(b)) for start in starts for a, b in pairs],
        bond_types=pairs * side**2,
        units="real",
    )


def watch(simulation: hpccg.Simulation, case: Case, every: int, mapping: Any = None) -> tuple[Any, Any]:
    return (
        simulation.observe(hpccg.BondLengths(ARM + REACH, 230), every, mapping=mapping),
        simulation.observe(hpccg.ImaginaryTime(case.temperature, origin=(0, 0, 0)), every, mapping=mapping),
    )


def transfer_matrix(table: hpccg.Table, case: Case, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact distribution on a fine grid, and the correlation, of one site with these beads."""
    beta, beads, mass = 1 / (BOLTZMANN * case.temperature), case.beads, len(case.atoms) * MASS * ENERGY_PER_MV2
    energy = table(ARM + x)[0]
    spring = mass * beads * np.subtract.outer(x, x) ** 2 / (2 * beta * HBAR**2)
    values, vectors = np.linalg.eigh(np.exp(-spring - beta * (np.add.outer(energy, energy) / 2 - energy.min()) / beads))
    values, elements = values / values.max(), (vectors.T @ (x[:, None] * vectors)) ** 2
    total = (values**beads).sum()
    correlation = [values ** (beads - n) @ elements @ values**n / total for n in range(beads + 1)]
    return vectors**2 @ values**beads / (total * (x[1] - x[0])), np.array(correlation)


def compare(study: Study, name: str, case: Case, panels: Any) -> None:
    side, dt, time = SIZES[study.size]
    steps, every = round(time / dt), round(time / dt / 50)
    quantum = hpccg.PathIntegral(case.beads, case.temperature, tau=33.0, axes="x")
    fine = hpccg.Simulation(lambda: replicas(side), forces(case), dt=dt, checkpoint=study.checkpoint(f"case {name}"))
    for heat in (8, 4, 2):  # few beads and a slow cooling share the replicas out among the wells
        fine.thermostat = hpccg.PathIntegral(case.beads // heat, case.temperature * heat, tau=33.0, axes="x")
        fine.run(steps // 4)
    fine.thermostat = quantum
    fine.run(steps // 4)
    # The anchor's site takes the other particles too, so that the two sites feel opposite forces.
    rest = [k + 1 for k in range(4) if k not in case.atoms]
    mapping = hpccg.GroupMapping(
        sites=[{"name": "rest", "atoms": rest}, {"name": "X", "atoms": [k + 1 for k in case.atoms]}]
    )
    fits = {
        reading: hpccg.ForceMatching(0.5, 0.25, bond_range=(ARM - 1.8, ARM + 1.8), slices=reading)
        for reading in ("averaged", "each")
    }
    for fit in fits.values():
        fine.observe(fit, every, mapping=mapping)
    runs = {"fine": watch(fine, case, every, mapping)}
    fine.run(steps)
    models = {reading: fit.solve(case.temperature) for reading, fit in fits.items()}
    coarse = hpccg.Simulation(
        lambda: mapping(fine.system).copy(["mass", "bonds", "velocity"]),
        [hpccg.BondTable(models["averaged"].terms["bonds"])],
        dt=dt,
        thermostat=quantum,
        checkpoint=study.checkpoint(f"case {name} coarse"),
    )
    coarse.run(steps // 4)
    runs["averaged, run"] = watch(coarse, case, every)
    coarse.run(steps)

    def report(label: str, correlation: np.ndarray, error: np.ndarray) -> None:
        study.report(f"case {name}, {label}: <X²>", correlation[0], error[0])
        study.report(
            f"case {name}, {label}: C at half the period", correlation[case.beads // 2], error[case.beads // 2]
        )
        panels[1].plot(np.linspace(0, 1, case.beads + 1), correlation, label=label)

    x, seen = np.linspace(-REACH, REACH, 301), runs["fine"][0]
    for label, (lengths, correlations) in runs.items():
        report(label, *correlations.result("correlation", "X", "x"))
        panels[0].plot(lengths.r - ARM, lengths.result()[0], ".", label=label)
    for reading, model in models.items():
        density, correlation = transfer_matrix(*model.terms["bonds"].values(), case, x)
        report(f"{reading}, transfer matrix", correlation, 0 * correlation)
        gaps = np.abs(np.interp(seen.r - ARM, x, density, 0, 0) - seen.result()[0])
        study.report(f"case {name}, {reading}: ∫|Δp|", gaps.sum() * (seen.r[1] - seen.r[0]))
        panels[0].plot(x, density, label=f"{reading}, transfer matrix")
    panels[0].set(xlim=(-REACH, REACH), ylim=(0, 2.3), xlabel="X, Å", ylabel="p(X)", title=f"case {name}")
    panels[1].set(xlabel="τ / βħ", ylabel="C(τ), Å²")


if __name__ == "__main__":
    with Study(__doc__) as study, study.figure("models", 2, len(CASES)) as panels:
        for (name, case), column in zip(CASES.items(), panels.reshape(2, -1).T, strict=True):
            compare(study, name, case, column)
