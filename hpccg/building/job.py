"""Build a larger system, or one of longer chains, from a model."""

import copy
import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hpccg.building.contents import ByKind, Contents, choose_contents
from hpccg.building.kinds import kinds_in
from hpccg.building.pilot import Blueprint, Pilot
from hpccg.building.placing import place_molecules
from hpccg.building.push_off import push_off_stages
from hpccg.building.relaxation import Relaxation
from hpccg.building.verdict import Check, Record, verdict_of
from hpccg.errors import InputError, whole
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.files import PathLike, refuse_to_overwrite, require_writable, write_text
from hpccg.model.files import model_files
from hpccg.model.known import RingTerm
from hpccg.model.model import Model
from hpccg.parallel.messages import log
from hpccg.parallel.stop import catching_signals
from hpccg.system.limits import require_room
from hpccg.system.system import System
from hpccg.targets.statistics import Verdict

STEPS, BUDGET = 600, 4
FRAMES = 16  # in the half of the first look that is judged
FEWEST_STEPS = 2 * FRAMES
CHECKPOINT_STEPS = 10_000
CHECKPOINT, PILOT_CHECKPOINT, REPORT = "build-state.h5", "build-state.pilot.h5", "build.json"
RUN_COLUMNS = ("force", "listed_at", "special", "clusters")


@dataclass
class Built:
    """An equilibrated `system`, and the `checks` behind its `verdict`: "met", "missed" or "undecided"."""

    system: System
    verdict: Verdict
    checks: list[Check]

    def summary(self) -> str:
        return "\n".join([f"The verdict is {self.verdict}.", *(f"- {check.summary()}" for check in self.checks)])


def _own_sites(model: Model) -> System:
    if model.sites is None or not model.temperature or not model.dt:
        raise InputError(
            "the model has no sites, temperature or time step to build from. Give the folder model/ that "
            "`hpccg coarsen` wrote."
        )
    if model.sites.box.closed_axes:
        raise InputError(
            "the model's box has closed sides, and only a uniform, periodic system can be built. Enlarge it with "
            "`system.replicate` in a case."
        )
    if any(isinstance(term, RingTerm) for term in model.parts):
        log.warning("the model's sites are ring polymers, but they are equilibrated here as classical points")
    model.sites.require_masses()
    return model.sites


def _claim(out: Path, restart: bool, overwrite: bool) -> None:
    """The files of a model or a case are replaced only in a folder that a build has begun."""
    files = model_files(out)
    is_a_build = any((out / name).is_file() for name in (CHECKPOINT, PILOT_CHECKPOINT, REPORT))
    if files and not is_a_build:
        raise InputError(f"{files[0]} is not from a build, and would be replaced. Choose another --out.")
    if not restart and not overwrite:
        for name in (REPORT, CHECKPOINT, PILOT_CHECKPOINT):
            refuse_to_overwrite(out / name)
    require_writable(out)
    if overwrite and not restart:  # now, or a restart after a stop in the pilot would find the earlier build's
        Checkpoint(out / CHECKPOINT).discard()


def _equilibrate(
    relaxation: Relaxation, record: Record, blueprints: list[Blueprint], steps: int, budget: int
) -> list[Check]:
    """Look at the later half of the run, and double the run for as long as that may help."""
    simulation = relaxation.simulation
    start, length = simulation.planned_step, steps
    simulation.label, simulation.labelled_steps = "equilibrating", (start, start + steps)
    relaxation.run(steps // 2)
    simulation.observe(record, steps // (2 * FRAMES))
    while True:
        simulation.labelled_steps = start, start + length
        relaxation.run(start + length - simulation.planned_step, saves=True)
        checks = record.checks(blueprints, start + length // 2, start + length)
        waiting = [check.name.lower() for check in checks if check.verdict != "met" and check.may_improve]
        is_behind = simulation.planned_step < simulation.step  # a restart's checkpoint is from a later look
        if 2 * length > budget * steps or not (waiting or is_behind):
            return checks
        if not is_behind:
            log.info("not yet met: %s. So the run is doubled.", ", ".join(waiting))
        length *= 2


def _final_state(relaxation: Relaxation) -> System:
    simulation = relaxation.simulation
    if simulation.planned_step < simulation.step:
        raise InputError(
            "the checkpoint is from a longer run than this budget allows. Raise --budget, or start afresh with "
            "--overwrite."
        )
    relaxation.round_state()
    if simulation.constraints:
        simulation.run(0)  # which puts the sites back onto them
    system = simulation.system.copy(name for name in simulation.system.particles if name not in RUN_COLUMNS)
    system.step, system.time = 0, 0.0
    return system


def _finite_or_none(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite_or_none(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite_or_none, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(built: Built, model: Model, contents: Contents, out: Path, seed: int) -> None:
    larger = copy.copy(model)
    larger.sites = built.system
    larger.save(out, seed=seed)
    report = {
        "verdict": built.verdict,
        "molecules": {each.kind.name: {"count": each.count, "length": each.kind.size} for each in contents.species},
        "checks": [asdict(check) for check in built.checks],
    }
    built.system.comm.on_root(lambda: write_text(out / REPORT, json.dumps(_finite_or_none(report), indent=1) + "\n"))


def build_from_model(
    model: Model,
    out: PathLike,
    *,
    count: ByKind = None,
    length: ByKind = None,
    density: float | None = None,
    steps: int = STEPS,
    budget: int = BUDGET,
    seed: int = 1,
    restart: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
) -> Built:
    """Build and equilibrate a system of a model's molecules, and write it with a case.toml that runs it. Collective.

    The molecules are grown with their equilibrium shapes, packed, and pushed off slowly, after Auhl, Everaers, Grest,
    Kremer and Plimpton, J. Chem. Phys. 119, 12718 (2003)::

        built = hpccg.build_from_model(hpccg.Model.load("out/model"), "melt", count=2000, length=100)
        print(built.summary())

    Args:
        count: the molecules in all, at the model's composition; or by the name of each kind that is wanted.
        length: the sites in a chain; or by the name of each kind that is to be lengthened.
        density: of mass: in g/cm³, in real units. By default the model's.
        steps: with the full forces, before the first look at the verdict. The pilot and the push-off go with it.
        budget: how many times longer the runs may become, to decide the verdict.
        restart, overwrite, walltime: as for a `Checkpoint`.
    """
    sites, out = _own_sites(model), Path(out)
    steps, budget, seed = whole("steps", steps, FEWEST_STEPS), whole("budget", budget), whole("seed", seed, 0)
    comm, kt = sites.comm, sites.units.boltzmann * (model.temperature or 0.0)
    if isinstance(length, int):
        require_room(comm, length, "length")
    contents = choose_contents(sites, kinds_in(sites), count, length, density)
    require_room(comm, contents.sites, "count")
    stages = push_off_stages(model, sites, kt)
    comm.on_root(lambda: _claim(out, restart, overwrite))
    for each in contents.species:
        log.info("molecule %s: %d of length %d", each.kind.name, each.count, each.kind.size)

    def checkpoint(name: str, facts: dict[str, Any]) -> Checkpoint:
        made = Checkpoint(out / name, CHECKPOINT_STEPS, restart=restart, walltime=walltime, overwrite=overwrite)
        made.facts = {"the model": model.fingerprint(), "steps": steps, "seed": seed} | facts
        return made

    with catching_signals():
        blueprints = Pilot(model, stages, steps, budget, seed, checkpoint(PILOT_CHECKPOINT, {})).blueprints(
            contents, comm
        )
        shapes = [each.shapes for each in blueprints]
        relaxation = Relaxation(
            model,
            stages,
            lambda: place_molecules(contents, shapes, sites, seed, comm),
            steps,
            seed,
            checkpoint(CHECKPOINT, contents.facts()),
            comm,
        )
        for warning in model.beyond_its_states(relaxation.simulation.system):
            log.warning("%s", warning)
        relaxation.push_off(contents, "pushing off")
        checks = _equilibrate(relaxation, Record(contents, kt), blueprints, steps, budget)
        built = Built(_final_state(relaxation), verdict_of(checks), checks)
        _write(built, model, contents, out, seed)
    return built
