"""Add other forces to a model's tables, for what takes one table for each pair or bonded term."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import value_at
from hpccg.forces.base import Force
from hpccg.forces.pair import PairForce
from hpccg.forces.table import PairTable, Table
from hpccg.forces.term import TermForce
from hpccg.model.tables import BondedTables, FittedTable, PairTables, as_fitted
from hpccg.system.system import System

if TYPE_CHECKING:
    from hpccg.model.model import Model

POINTS = 4000


def _pair_curves(force: PairForce, sites: System, a: int, b: int, r: NDArray) -> NDArray:
    present = np.outer(*[sites.type_counts() > 0] * 2)
    formulas = force._formulas(sites, present)
    if isinstance(force, PairTable):
        table = force._tables[force._which[a, b]]
        curves = np.array(table(r.clip(*table.r[[0, -1]])))
    else:
        curves = np.array([(value_at(each, r[:, None, None]) + 0 * present)[:, a, b] for each in formulas])
    return curves * (r <= force._cutoffs[a, b])


def _term_curves(force: TermForce, kind: int, r: NDArray) -> NDArray:
    if hasattr(force, "_tables"):
        table = force._tables[kind]
        return np.array(table(r.clip(*table.r[[0, -1]]))) * force.covered[kind]
    formulas = force._energy_formula, force._force_formula
    r = np.minimum(r, 0.999 * force._longest[kind]).clip(1e-3)
    return (
        np.array([(value_at(each, r[:, None]) + 0 * force.covered)[:, kind] for each in formulas]) * force.covered[kind]
    )


def summed_into_tables(model: "Model", sites: System, forces: Sequence[Force]) -> tuple["Model", list[Force]]:
    """A copy of the model whose tables hold these forces too, and those of them that no table can hold. Collective."""
    pairs: dict[Any, Any] = dict(model.pairs)
    terms: dict[str, dict[str, Any]] = {family: dict(tables) for family, tables in model.terms.items()}
    left = []
    for given in forces:
        force = copy.copy(given)
        if isinstance(force, PairForce) and pairs and not (force.with_charges or force.with_velocities):
            force.bind(sites)
            for names, table in pairs.items():
                r = np.linspace(max(table.r[0], 0.02 * table.r[-1]), max(table.r[-1], force.cutoff), POINTS)
                own = np.array(table(np.minimum(r, table.r[-1]))) * (r <= table.r[-1])
                a, b = map(sites.types.index, names)
                pairs[names] = _like(table, r, own + _pair_curves(force, sites, a, b, r))
        elif isinstance(force, TermForce) and force.family in terms:
            force.bind(sites)
            for name, table in terms[force.family].items():
                known = _term_curves(force, sites.term_types[force.family].index(name), table.r)
                terms[force.family][name] = _like(table, table.r, known + [table.energy, table.force])
        else:
            left.append(given)
    return model.with_parts(PairTables(pairs), BondedTables(terms, model.fade_from)), left


def _like(table: Table, r: NDArray, curves: NDArray) -> FittedTable:
    fitted = as_fitted(table)
    summed = FittedTable(r, curves[0], curves[1], name=table.name)
    summed.trusted, summed.error = fitted.trusted, np.interp(r, fitted.r, fitted.error)
    return summed
