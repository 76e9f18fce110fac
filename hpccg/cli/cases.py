"""The commands that take a case file."""

from pathlib import Path
from typing import Any

from hpccg.case.case import Case
from hpccg.case.dry_run import describe_job
from hpccg.case.field_theory import sample_fields
from hpccg.case.jobs import coarsen_case, map_case, run_case
from hpccg.case.outputs import Options
from hpccg.case.sources import simulation_of
from hpccg.cli.printing import print_answer
from hpccg.errors import InputError, SimulationError
from hpccg.io.files import SharedText
from hpccg.parallel.launch import world
from hpccg.parallel.stop import catching_signals
from hpccg.parallel.tables import sort_rows


@catching_signals()
def run(case: Path, **options: Any) -> None:
    """Run the stages of a case."""
    simulation = run_case(Case(case, world()), Options(**options))
    thermo, units = simulation.thermo(), simulation.system.units
    print(
        f"Done at step {simulation.step}: temperature {thermo.temperature:.6g} {units.temperature}, "
        f"potential {thermo.potential:.8g} {units.energy}, pressure {thermo.pressure:.6g} {units.pressure}"
    )


@catching_signals()
def coarsen(case: Path, dry_run: bool = False, **options: Any) -> None:
    """Fit a coarse-grained model to a fine system or a trajectory, run it, and report."""
    if dry_run:
        for text in describe_job(Case(case, world()), Options(**options)):
            print(text, flush=True)
        return
    result = coarsen_case(Case(case, world()), Options(**options))
    print(result.report["summary"])
    print(f"Report: {(options['out'] / 'report.html').resolve()}")


@catching_signals()
def map_sites(case: Path, **options: Any) -> None:
    """Write the mapped sites of a run or a trajectory to mapped.h5md."""
    print(f"Sites: {map_case(Case(case, world()), Options(**options)).path.resolve()}")


@catching_signals()
def field(case: Path, **options: Any) -> None:
    """Sample the fluid of a case's pair forces through auxiliary fields, and write field.json."""
    result = sample_fields(Case(case, world()), Options(**options))
    print(f"Sign {result.sign[0]:.3g} ± {result.sign[1]:.2g}, and {result.effective_samples:.0f} effective samples.")
    if result.number is None:
        raise SimulationError(f"no result: {result.problem}")
    print("Particles: {:.6g} ± {:.2g}".format(*result.number))
    print(f"Results: {(options['out'] / 'field.json').resolve()}")


def energy(case: Path, as_json: bool, forces: Path | None) -> None:
    """Evaluate the energy, pressure and forces once."""
    loaded = Case(case, world())
    if forces and forces.resolve() in [path.resolve() for path in loaded.inputs]:
        raise InputError(f"--forces would replace {forces}, which is an input of the case. Choose another name.")
    simulation = simulation_of(loaded)
    thermo = simulation.thermo()
    if forces:
        rows = sort_rows(world(), {name: simulation.system.particles[name] for name in ("id", "force")}, "id")
        with SharedText(world(), forces) as file:
            file.write_rows(rows["id"], rows["force"])
    answer = {name: getattr(thermo, name) for name in ("potential", "kinetic", "temperature", "pressure", "terms")}
    units = simulation.system.units
    named = dict.fromkeys(("potential", "kinetic", "terms", "virial"), units.energy)
    named |= {"temperature": units.temperature, "pressure": units.pressure}
    print_answer(answer | {"virial": float(thermo.virial.trace())}, as_json, named)
