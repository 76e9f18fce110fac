"""One model from those that were fitted at several temperatures: u = e - T s."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.model.entropy import EntropyTerm
from hpccg.model.model import Model
from hpccg.model.tables import BondedTables, FittedTable, PairTables
from hpccg.observe.correlations import running_integral


def _table(like: FittedTable, family: str, force: NDArray) -> FittedTable:
    energy = -running_integral(force, like.r)
    return FittedTable(like.r, energy - (energy[-1] if family == "pairs" else energy.min()), force, name=like.name)


def _line_through(
    family: str, tables: Sequence[FittedTable], offsets: NDArray, weights: NDArray
) -> tuple[FittedTable, FittedTable]:
    """The table at the offset 0 of the temperature, and its entropy."""
    like = min(tables, key=lambda table: table.r[-1])
    forces = np.array([table(like.r.clip(table.r[0], table.r[-1]))[1] for table in tables])
    solver = np.linalg.pinv(np.sqrt(weights)[:, None] * np.column_stack([np.ones_like(offsets), offsets])) * np.sqrt(
        weights
    )
    force, slope = solver @ forces
    # A wall is no fit, and the difference of two could turn into a hole at a third temperature.
    low, high = max(table.trusted[0] for table in tables), min(table.trusted[1] for table in tables)
    is_shared = (like.r >= low) & (like.r <= high) | (family in ("dihedrals", "impropers"))
    mean, entropy = _table(like, family, force), _table(like, family, -slope * is_shared)
    errors = np.array([np.interp(like.r, table.r, table.error) for table in tables])
    mean.trusted, mean.error = (min(low, high), high), np.sqrt(solver[0] ** 2 @ errors**2)
    return mean, entropy


def across_temperatures(models: Sequence[Model], weights: Sequence[float], middle: float) -> Model:
    """Each table is the weighted least-squares line through those of the models, at the `middle` temperature."""
    offsets = np.array([(model.temperature or 0.0) - middle for model in models])
    families: list[dict[str, dict[Any, FittedTable]]] = [{"pairs": model.pairs, **model.terms} for model in models]
    means: dict[str, dict[Any, FittedTable]] = {}
    entropies = {}
    keys = [(family, name) for each in families for family, tables in each.items() for name in tables]
    for family, name in dict.fromkeys(keys):
        # A pair that never met at one temperature has only a wall there.
        tables = {k: each[family][name] for k, each in enumerate(families) if name in each.get(family, ())}
        fitted = [k for k, table in tables.items() if table.trusted[0] < table.trusted[1]] or list(tables)[:1]
        if len(fitted) == 1:
            means.setdefault(family, {})[name] = tables[fitted[0]]
            continue
        line = _line_through(family, [tables[k] for k in fitted], offsets[fitted], np.array(weights, float)[fitted])
        means.setdefault(family, {})[name], entropies[family, name] = line
    model = models[0].with_parts(PairTables(means.pop("pairs")), BondedTables(means), EntropyTerm(entropies))
    model.temperature, model.explained = middle, float(np.average([each.explained for each in models], weights=weights))
    model.warnings = list(dict.fromkeys(warning for each in models for warning in each.warnings))
    return model
