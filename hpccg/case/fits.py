"""The table coarsen.forces."""

from pathlib import Path
from typing import Any

from hpccg.fit.charges import SiteCharges
from hpccg.fit.entropy.fitter import RelativeEntropy
from hpccg.fit.fitter import Fitter
from hpccg.fit.given import GivenModel
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.fit.structure.mean_force import MeanForce
from hpccg.fit.structure.refinement import Refinement
from hpccg.io.section import Section
from hpccg.io.tables.series import read_distribution
from hpccg.model.folder import load_model
from hpccg.model.force_tables import read_force
from hpccg.model.term import TERMS, LinearTerm, Term
from hpccg.parallel.comm import Comm
from hpccg.system.topology import ATOMS_IN_TERM

FITS: dict[str, Any] = {kind.method: kind for kind in (ForceMatching, RelativeEntropy, BoltzmannInversion, MeanForce)}
REFINEMENTS: dict[str, Any] = {"relative-entropy": RelativeEntropy, "ibi": Refinement}


def _targets(table: Section, units: str, comm: Comm, inputs: list[Path]) -> dict[str, Any]:
    table.allow("pairs", *ATOMS_IN_TERM, "length_unit", "angle_unit")
    length = table.choice("length_unit", ["angstrom", "nm"]) if units == "real" and table.values else None
    if units == "lj" and "length_unit" in table.values:
        raise table.error(f"{table.name('length_unit')} means nothing in lj units. Remove it.", "length_unit")
    angle, targets = table.choice("angle_unit", ["degree", "radian"], "degree"), {}
    for family in [name for name in table.values if not name.endswith("_unit")]:
        files, found = table.section(family), {}
        for name in files.values:
            inputs.append(files.file(name))
            with files.blamed(name):
                found[name] = read_distribution(
                    inputs[-1], length if family in ("pairs", "bonds") else angle, comm=comm
                )
        targets[family] = found
    return targets


def _own_term(table: Section) -> Term:
    kinds = {kind: term for kind, term in TERMS.items() if issubclass(term, LinearTerm)}
    if not kinds:
        raise table.error(
            f"{table.name()} needs a term of your own. Name the Python file that defines it in `plugins`."
        )
    return table.build_kind(kinds)


def read_fit(table: Section, units: str, comm: Comm, inputs: list[Path]) -> Fitter:
    """The files that it reads are added to `inputs`. Collective."""
    usual = RelativeEntropy if "targets" in table.values else ForceMatching
    method = table.choice("method", [*FITS, GivenModel.method], usual.method)
    if method == GivenModel.method:
        table.allow("method", "folder")
        with table.blamed("folder"):
            return GivenModel(load_model(table.file("folder"), comm, inputs))
    kind, extra = FITS[method], dict[str, Any]()
    if kind is ForceMatching:
        extra["subtract"] = [read_force(each, units, comm, inputs) for each in table.sections("subtract")]
    if kind in (ForceMatching, RelativeEntropy):
        extra["terms"] = list(map(_own_term, table.sections("terms")))
    if kind in (BoltzmannInversion, RelativeEntropy):
        extra["targets"] = _targets(table.section("targets"), units, comm, inputs)
    arguments = table.arguments(kind, "method", *extra)
    with table.blamed():
        return kind(**arguments, **extra)


def read_refinement(
    table: Section, is_usual: bool, usual: str = "relative-entropy"
) -> Refinement | RelativeEntropy | None:
    """From the key `refine` of the [coarsen] table. `is_usual` says whether there is one if that is left out.

    A table with no method takes the `usual` one, unless it has a key that only an inversion has.
    """
    refine = table.get("refine", bool | dict[str, Any], is_usual)
    if isinstance(refine, bool):
        return REFINEMENTS[usual]() if refine else None
    if refine.keys() & {"tolerance", "pressure", "update", "damping"}:
        usual = "ibi"
    inner = table.section("refine")
    for key in refine.keys() & {"targets", "terms"}:
        raise inner.error(f"{inner.name(key)} goes in `coarsen.forces`. Move it there.", key)
    return inner.build(REFINEMENTS[inner.choice("method", REFINEMENTS, usual)], "method")


def read_charges(table: Section) -> SiteCharges | bool:
    """From the key `charges` of the [coarsen] table."""
    charges = table.get("charges", bool | dict[str, Any], True)
    return charges if isinstance(charges, bool) else table.section("charges").build(SiteCharges)
