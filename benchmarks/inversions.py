"""Model runs and wall time to the noise floor: relative entropy, our `ibi`, and VOTCA's `csg_inverse` with LAMMPS.

The targets are those of VOTCA's csg-tutorials. A system whose folder is not given is skipped. The folders must hold:

    --spce     from spce: CG-CG.dist.tgt, and spce.data of the inversion with LAMMPS
    --hexane   from hexane/ibi_all: conf.gro, and A-A, A-B, B-B, bond and angle, each .dist.tgt
    --mixture  from methanol-water/X_0.5: ME-ME, ME-WT and WT-WT, each .aa.rdf

Each fit starts from the same sites, has the same cutoff, and is timed on one core from start to exit. Ours run at
their default lengths. VOTCA runs plain IBI on its tutorials' grids, and updates several pair potentials in turn, as its
tutorial of hexane does. It takes the longer of our two time steps.

The error has one yardstick, which is not timed. The final model is run for a fixed number of steps, by the program and
at the time step that it was fitted with, and the same code bins its frames. The error is the largest difference from
any target on VOTCA's grid; for a bond or an angle, over the peak.

VOTCA stops at the error of relative entropy, or with the run that passes its time limit. Its own estimate of the error
holds the noise of a short run, so it also stops if the yardstick finds it there. Its final model is the last it ran.
"""

import argparse
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator
from contextlib import closing, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from launching import (
    ENVIRONMENT,
    add_lammps_option,
    ask_worker,
    lammps_output,
    machine,
    print_heading,
    print_row,
    timed,
)
from numpy.typing import NDArray

import hpccg
from hpccg.targets.given import Distribution

TEMPERATURE = 300.0
FITTERS = {"relative entropy": hpccg.RelativeEntropy, "ibi": hpccg.BoltzmannInversion}
QUICK = {"iterations": 2, "steps": 500}
MIXTURE_DENSITY = 400 / 26.58**3
DISCARDED = 0.2  # of every run, as in our fits
STEPS_PER_TAU = 200  # of the thermostat, as in our fits
EVERY = 50  # steps between frames: more of them would be correlated, and csg_stat pays for each
NEAR = 3.0  # the yardstick is asked once VOTCA's own error is within so many times the goal
FINE_BINS = 2000  # of a bond or an angle, before they are merged into the grid

SCRIPT = """units real
atom_style {style}
read_data {start}
{forces}
neighbor 1.5 bin
neigh_modify every 1 delay 0
timestep {dt}
fix 1 all nve
fix 2 all langevin {temperature} {temperature} {tau} {seed}
run {settling}
dump 1 all xtc {every} {name}.xtc
dump_modify 1 precision 100000
run {measured}
write_data {name}.data nocoeff
"""
SETTINGS = """<cg><nbsearch>grid</nbsearch>
{interactions}
<inverse><kBT>{kt}</kBT><program>lammps</program><method>ibi</method>{mapping}
<lammps><command>{lammps}</command><opts>-sf opt -in in.lammps</opts><script>in.lammps</script>
<conf>start.data</conf><conf_out>run.data</conf_out><traj>run.xtc</traj><topol>topol.xml</topol></lammps>
<initial_configuration>laststep</initial_configuration><simulation><tasks>1</tasks></simulation>
<filelist>in.lammps topol.xml</filelist><cleanlist>run.xtc</cleanlist>
<iterations_max>0</iterations_max></inverse></cg>"""
INTERACTION = """<{tag}><name>{name}</name>{types}<min>{low}</min><max>{high}</max><step>{step}</step>
<inverse><target>{name}.dist.tgt</target><do_potential>{turns}</do_potential>
<lammps><table>{name}.table</table><scale>10</scale><y_scale>0.239006</y_scale>
<table_begin>0.1</table_begin><table_end>{end}</table_end><table_bins>{fine}</table_bins></lammps></inverse></{tag}>"""
# VOTCA learns of bonds and angles only from a mapping.
HEXANE_MAPPING = """<cg_molecule><name>HEX</name><ident>HEX</ident><topology><cg_beads>
<cg_bead><name>A1</name><type>A</type><mapping>same</mapping><beads>1:HEX:A1</beads></cg_bead>
<cg_bead><name>B2</name><type>B</type><mapping>same</mapping><beads>1:HEX:B2</beads></cg_bead>
<cg_bead><name>A3</name><type>A</type><mapping>same</mapping><beads>1:HEX:A3</beads></cg_bead>
</cg_beads><cg_bonded><bond><name>bond</name><beads>A1 B2 B2 A3</beads></bond>
<angle><name>angle</name><beads>A1 B2 A3</beads></angle></cg_bonded></topology>
<maps><map><name>same</name><weights>1</weights></map></maps></cg_molecule>"""


@dataclass(frozen=True)
class Target:
    """A distribution, and VOTCA's grid for it in nm or radians. `name` is "bond", "angle" or a pair of types."""

    name: str
    file: str
    low: float
    high: float
    step: float

    @property
    def family(self) -> str:
        return {"bond": "bonds", "angle": "angles"}.get(self.name, "pairs")

    @property
    def edges(self) -> NDArray:
        """Of the bins that are centred on the grid, in Å or degrees."""
        edges = self.low + self.step * (np.arange(round((self.high - self.low) / self.step) + 2) - 0.5)
        return np.degrees(edges) if self.family == "angles" else 10 * edges.clip(0.0)

    def read(self, source: Path) -> tuple[NDArray, NDArray]:
        return hpccg.read_distribution(source / self.file, "radian" if self.family == "angles" else "nm")

    def error(self, found: NDArray, wanted: NDArray) -> float:
        return float(np.abs(found - wanted).max() / (1.0 if self.family == "pairs" else wanted.max()))


@dataclass(frozen=True)
class Liquid:
    """`molecules` has the types of each kind's sites and its count, in the order of the sites."""

    title: str
    masses: dict[str, float]
    molecules: dict[str, tuple[list[str], int]]
    targets: list[Target]

    @property
    def pairs(self) -> list[Target]:
        return [each for each in self.targets if each.family == "pairs"]

    @property
    def cutoff(self) -> float:
        return 10 * self.pairs[0].high

    @property
    def is_bonded(self) -> bool:
        return len(self.pairs) < len(self.targets)

    def number(self, name: str) -> str:
        """What a data file calls this type."""
        return str(1 + list(self.masses).index(name))

    def numbers(self, pair: Target) -> list[str]:
        return [self.number(name) for name in pair.name.split("-")]


LIQUIDS = {
    "spce": Liquid(
        "SPC/E", {"CG": 18.0154}, {"SOL": (["CG"], 2180)}, [Target("CG-CG", "CG-CG.dist.tgt", 0.25, 0.9, 0.01)]
    ),
    "hexane": Liquid(
        "hexane",
        {"A": 29.062, "B": 28.054},
        {"HEX": (["A", "B", "A"], 1000)},
        [
            # Our pairs share one cutoff, so all have the tutorial's longest.
            *(Target(name, f"{name}.dist.tgt", 0.0, 1.5, 0.01) for name in ("A-A", "B-B", "A-B")),
            Target("bond", "bond.dist.tgt", 0.22, 0.28, 0.002),
            Target("angle", "angle.dist.tgt", 1.7, 3.1, 0.02),
        ],
    ),
    "mixture": Liquid(
        "methanol-water",
        {"ME": 32.042, "WT": 18.0154},
        {"MET": (["ME"], 1458), "SOL": (["WT"], 1458)},
        [Target(name, f"{name}.aa.rdf", 0.0, 1.0, 0.01) for name in ("ME-ME", "WT-WT", "ME-WT")],
    ),
}


@dataclass(frozen=True)
class Outcome:
    runs: int
    seconds: float
    errors: dict[str, float]
    ending: str

    @property
    def error(self) -> float:
        return max(self.errors.values())


def melted_lattice() -> hpccg.System:
    """The mixture has no frame among its files, and a crystal might outlast a first run."""
    system = hpccg.build_lattice("fcc", 9, MIXTURE_DENSITY, units="real")
    system.set_masses({"1": 25.0})
    system.draw_velocities(TEMPERATURE)
    spheres = hpccg.WCA({"1-1": {"epsilon": 0.6, "sigma": 3.2}})
    simulation = hpccg.Simulation(system, [spheres], dt=5.0, thermostat=hpccg.Langevin(TEMPERATURE, 500.0))
    simulation.run(2000)
    return simulation.system


def starting_sites(key: str, source: Path) -> hpccg.System:
    liquid = LIQUIDS[key]
    if key == "mixture":
        frame = melted_lattice()
        position = np.random.default_rng(1).permutation(frame.gather("position")["position"])
    else:
        frame = hpccg.read(source / {"spce": "spce.data", "hexane": "conf.gro"}[key], units="real")
        position = frame.gather("position")["position"]
    names = [name for types, count in liquid.molecules.values() for name in types * count]
    terms: dict[str, Any] = {}
    if liquid.is_bonded:
        first = np.arange(0, len(names), 3)[:, None]
        terms = {"bonds": np.concatenate([first + (1, 2), first + (2, 3)]), "angles": first + (1, 2, 3)}
    types = [liquid.number(name) for name in names]
    masses = [liquid.masses[name] for name in names]
    sites = hpccg.System.from_arrays(frame.box, position, types=types, mass=masses, units="real", **terms)
    sites.draw_velocities(TEMPERATURE)
    return sites


def fit(key: str, source: Path, folder: Path, method: str, lengths: dict[str, int]) -> dict[str, Any]:
    """The job of a worker."""
    liquid = LIQUIDS[key]
    targets: dict[str, dict[str, Any]] = {}
    for each in liquid.targets:
        name = "-".join(liquid.numbers(each)) if each.family == "pairs" else "1"
        targets.setdefault(each.family, {})[name] = each.read(source)
    fitter = FITTERS[method](targets=targets, cutoff=liquid.cutoff, **lengths)
    sites = hpccg.Simulation(hpccg.read(folder / "start.data", units="real"), [])
    options = {"temperature": TEMPERATURE, "check": hpccg.Check(0), "out": folder / method, "overwrite": True}
    hpccg.show_messages()  # into a log, for --keep
    with open(folder / f"{method}.log", "w") as log, redirect_stdout(log), redirect_stderr(log):
        report = hpccg.coarse_grain(sites, hpccg.IdentityMapping(), fitter, **options).report
    return {"runs": report["model_runs"], "converged": report["fit"]["converged"]}


def errors_of(
    frames: hpccg.Trajectory | hpccg.Simulation, steps: int | None, liquid: Liquid, source: Path
) -> dict[str, float]:
    """The yardstick: run a simulation for these steps, or read a trajectory, and compare it with each target."""
    spacing = 10 * liquid.pairs[0].step
    halves = 2 * round(liquid.cutoff / spacing) + 1  # so that every edge of the grid is one of these
    observers: dict[str, Any] = {"pairs": hpccg.RDF(halves * spacing / 2, halves, exclusions=True)}
    if liquid.is_bonded:
        observers["bonds"] = hpccg.BondLengths(4.0, FINE_BINS)
        observers["angles"] = hpccg.TermAngles("angles", FINE_BINS)
    if isinstance(frames, hpccg.Trajectory):
        for observer in observers.values():
            frames.observe(observer)
        frames.run()
    else:
        for observer in observers.values():
            frames.observe(observer, EVERY)
        frames.run(steps)
    errors = {}
    for each in liquid.targets:
        observer = observers[each.family]
        is_pair = each.family == "pairs"
        power = 3 if is_pair else 1
        values = observer.result(*(liquid.numbers(each) if is_pair else ()))[0]
        found = Distribution(observer.edges, np.nan_to_num(values), power)
        wanted = Distribution.through(*each.read(source), power, each.file)
        wanted = wanted if is_pair else wanted.normalised()
        errors[each.name] = each.error(found.on(each.edges), wanted.on(each.edges))
    return errors


def run_ours(key: str, source: Path, folder: Path, method: str, options: argparse.Namespace) -> tuple[Outcome, float]:
    """Also returns the time step that the fit chose."""
    job = (1, __file__, key, source, folder, method)
    if not options.quick:
        ask_worker(*job, json.dumps(QUICK))  # fills the cache of compiled code
    seconds, told = timed(ask_worker, *job, json.dumps(QUICK if options.quick else {"iterations": options.runs}))
    model = hpccg.Model.load(folder / method / "model")
    simulation = model.simulation(seed=2)
    settling = settling_steps(options.check_steps)
    simulation.run(settling)
    errors = errors_of(simulation, options.check_steps - settling, LIQUIDS[key], source)
    ending = "converged" if told["converged"] else "did not converge"
    return Outcome(told["runs"], seconds, errors, f"{ending}, at {model.dt:g} fs"), model.dt


def settling_steps(steps: int) -> int:
    return EVERY * round(DISCARDED * steps / EVERY)


def lammps_script(liquid: Liquid, start: str, name: str, dt: float, steps: int, seed: int) -> str:
    """A run of the tables in the current folder, which writes `name`.xtc and `name`.data."""
    forces = ["pair_style table linear 4000"]
    forces += [f"pair_coeff {' '.join(liquid.numbers(each))} {each.name}.table VOTCA" for each in liquid.pairs]
    for term in ("bond", "angle") if liquid.is_bonded else ():
        forces += [f"{term}_style table linear 4000", f"{term}_coeff 1 {term}.table VOTCA"]
    return SCRIPT.format(
        style="molecular" if liquid.is_bonded else "atomic",
        start=start,
        forces="\n".join(forces),
        dt=dt,
        temperature=TEMPERATURE,
        tau=STEPS_PER_TAU * dt,
        seed=seed,
        settling=settling_steps(steps),
        every=EVERY,
        name=name,
        measured=steps - settling_steps(steps),
    )


def interaction(liquid: Liquid, target: Target) -> str:
    grid = {"name": target.name, "low": target.low, "high": target.high, "step": target.step}
    if target.family == "pairs":
        types = "<type1>{}</type1><type2>{}</type2>".format(*target.name.split("-"))
        turns = " ".join(str(int(each == target)) for each in liquid.pairs)
        return INTERACTION.format(tag="non-bonded", types=types, turns=turns, end=target.high, fine=0.001, **grid)
    fine = 0.25 if target.family == "angles" else 0.0002  # VOTCA takes this one in degrees
    return INTERACTION.format(tag="bonded", types="", turns=1, end=0.4, fine=fine, **grid)


def topology(liquid: Liquid) -> str:
    lines = ["<topology><molecules>"]
    for name, (types, count) in liquid.molecules.items():
        lines.append(f'<molecule name="{name}" nmols="{count}" nbeads="{len(types)}">')
        for k, each in enumerate(types, start=1):
            lines.append(f'<bead name="{each}{k}" type="{each}" mass="{liquid.masses[each]}" q="0"/>')
        lines.append("</molecule>")
    return "\n".join([*lines, "</molecules></topology>"])


def prepare_votca(liquid: Liquid, source: Path, folder: Path, lammps: Path, script: str) -> None:
    folder.mkdir()
    shutil.copyfile(folder.parent / "start.data", folder / "start.data")
    for each in liquid.targets:
        shutil.copyfile(source / each.file, folder / f"{each.name}.dist.tgt")
    if liquid.is_bonded:
        (folder / "mapping.xml").write_text(HEXANE_MAPPING)
    settings = SETTINGS.format(
        interactions="\n".join(interaction(liquid, each) for each in liquid.targets),
        kt=0.0083144626 * TEMPERATURE,
        mapping="<map>mapping.xml</map>" * liquid.is_bonded,
        lammps=lammps.absolute(),
    )
    (folder / "settings.xml").write_text(settings)
    (folder / "topol.xml").write_text(topology(liquid))
    (folder / "in.lammps").write_text(script)


def own_error(liquid: Liquid, step: Path) -> float:
    """By VOTCA's histograms of one iteration."""
    errors = []
    for each in liquid.targets:
        # A potential that is not updated gets no copy of its target.
        wanted = np.loadtxt(step.with_name("step_000") / f"{each.name}.dist.tgt", usecols=1)
        errors.append(each.error(np.loadtxt(step / f"{each.name}.dist.new", usecols=1), wanted))
    return max(errors)


def votca_errors(liquid: Liquid, source: Path, step: Path, dt: float, options: argparse.Namespace) -> dict[str, float]:
    """In LAMMPS, since a fitted potential makes up for the error of the integrator that it was fitted with."""
    lammps_output(options.lammps, 1, lammps_script(liquid, "run.data", "check", dt, options.check_steps, 2), step)
    sites = hpccg.read(step.parents[1] / "start.data", units="real")
    frames = hpccg.Trajectory(step / "check.xtc", system=sites, start=1)
    errors = errors_of(frames, None, liquid, source)
    (step / "check.xtc").unlink()
    return errors


def iterations(folder: Path) -> Generator[float, None, None]:
    """The seconds that csg_inverse has taken after each iteration, until it fails.

    It is paused while the caller works, since starting it again would add seconds to each iteration.
    """
    seconds, began = 0.0, time.perf_counter()
    command = ["csg_inverse", "--options", "settings.xml"]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, start_new_session=True, **pipes) as process:
        try:
            for line in process.stdout or ():
                if re.match(r"step \d+ done, needed", line):
                    os.killpg(process.pid, signal.SIGSTOP)
                    seconds += time.perf_counter() - began
                    yield seconds
                    began = time.perf_counter()
                    os.killpg(process.pid, signal.SIGCONT)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run_votca(
    liquid: Liquid, source: Path, folder: Path, dt: float, ours: Outcome, options: argparse.Namespace
) -> Outcome:
    script = lammps_script(liquid, "start.data", "run", dt, options.votca_steps, 1)
    prepare_votca(liquid, source, folder, options.lammps, script)
    runs, seconds, own = 0, 0.0, math.nan
    with closing(iterations(folder)) as times:
        for runs, seconds in enumerate(times, start=1):
            step = folder / f"step_{runs:03}"
            own = own_error(liquid, step)
            print(f"VOTCA's run {runs}: {seconds:.0f} s, own error {own:.3g}", file=sys.stderr, flush=True)
            is_late = runs >= QUICK["iterations"] if options.quick else seconds > options.limit * ours.seconds
            if own > NEAR * ours.error and not is_late:
                continue
            errors = votca_errors(liquid, source, step, dt, options)
            is_there = min(own, max(errors.values())) <= ours.error
            if is_there or is_late:
                ending = "reached the error" if is_there else "stopped by the limit"
                return Outcome(runs, seconds, errors, f"{ending}, at {dt:g} fs; own error {own:.3g}")
    print((folder / "inverse.log").read_text(errors="replace")[-2000:], file=sys.stderr)
    return Outcome(runs, seconds, {"no model": math.nan}, f"failed in run {runs + 1}; last own error {own:.3g}")


def compare(key: str, source: Path, folder: Path, options: argparse.Namespace) -> None:
    liquid = LIQUIDS[key]
    folder.mkdir(parents=True)
    hpccg.write(starting_sites(key, source), folder / "start.data")

    def show(method: str, outcome: Outcome) -> None:
        error = f"{outcome.error:.3g} ({max(outcome.errors, key=outcome.errors.__getitem__)})"
        ratio = outcome.seconds / entropy.seconds
        print_row(liquid.title, method, outcome.runs, round(outcome.seconds), ratio, error, outcome.ending)

    entropy, entropy_dt = run_ours(key, source, folder, "relative entropy", options)
    show("relative entropy", entropy)
    ibi, ibi_dt = run_ours(key, source, folder, "ibi", options)
    show("ibi", ibi)
    show("VOTCA", run_votca(liquid, source, folder / "votca", max(entropy_dt, ibi_dt), entropy, options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for key, liquid in LIQUIDS.items():
        parser.add_argument(f"--{key}", type=Path, metavar="FOLDER", help=f"the targets of {liquid.title}")
    add_lammps_option(parser)
    parser.add_argument("--limit", type=float, default=10.0, help="VOTCA's time over that of relative entropy, at most")
    parser.add_argument("--runs", type=int, default=20, help="of each of our fits, at most")
    parser.add_argument("--votca-steps", type=int, default=10_000, help="of each run; by default as many as our ibi's")
    parser.add_argument("--check-steps", type=int, default=40_000, help="of the yardstick's run")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder in which to leave the jobs' files")
    parser.add_argument("--quick", action="store_true", help="two short runs of each job, only to see that it works")
    options = parser.parse_args()
    if options.quick:
        options.votca_steps = options.check_steps = QUICK["steps"]
    sources = {key: getattr(options, key).absolute() for key in LIQUIDS if getattr(options, key)}
    if not sources:
        parser.error("give the folder of at least one system")
    for key, source in sources.items():
        for each in LIQUIDS[key].targets:
            if not (source / each.file).is_file():
                parser.error(f"--{key}: {source} has no {each.file}")
    if options.keep and options.keep.exists():
        parser.error(f"--keep: {options.keep} exists already")
    if not shutil.which("csg_inverse"):
        print("VOTCA is not installed, so nothing is timed.")
        return
    print(machine())
    print_heading("system", "method", "runs", "seconds", "over relative entropy's", "final error", "ending")
    with tempfile.TemporaryDirectory() as name:
        for key, source in sources.items():
            compare(key, source, (options.keep or Path(name)).absolute() / key, options)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(fit(sys.argv[2], Path(sys.argv[3]), Path(sys.argv[4]), sys.argv[5], json.loads(sys.argv[6]))))
    else:
        main()
