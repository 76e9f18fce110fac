"""What a job prints of its mapping, and what its report says and draws."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpccg.fit.fitter import Account
from hpccg.io.files import write_text
from hpccg.mapping.auto import AutoMapping
from hpccg.mapping.base import Mapping
from hpccg.mapping.contents import Example
from hpccg.mapping.smeared import SmearedMapping
from hpccg.mapping.summary import Summary, summarise
from hpccg.model.plots import Figure, Graph, Node, Panel
from hpccg.parallel.messages import log
from hpccg.states.state import State

MOST_DRAWN = 300  # atoms of a molecule
PANELS_IN_ROW = 3


def show_mapping(state: State, folder: Path, with_warnings: bool = False) -> Summary:
    """Print the table of the types of site, and write an `auto` mapping out, unless that was done. Collective."""
    mapping = state.mapping
    summary = summarise(mapping, state.first_frame())
    if mapping.is_shown:
        return summary
    mapping.is_shown = True
    log.info("%s", table_text(state, summary))
    for warning in summary.warnings() if with_warnings else ():
        log.warning("%s", warning)
    if explicit := explicit_text(mapping):
        path = folder / ("auto-mapping.toml" if state.is_source else f"auto-mapping-{state.name}.toml")
        state.source.comm.on_root(lambda: write_text(path, explicit))
        log.info("the sites that were chosen are listed in %s", path)
    return summary


def table_text(state: State, summary: Summary) -> str:
    return summary.text() if state.is_source else f"State {state.name}. {summary.text()}"


def mapping_account(state: State) -> Account:
    """The types of site, the atoms that are left out, and a drawing of each kind of molecule. Collective."""
    summary = summarise(state.mapping, state.first_frame())
    site_types = {each.name: asdict(each) for each in summary.site_types}
    entries = {"site_types": site_types, "left_out": summary.left_out, "shared_atoms": summary.shared}
    rows = {f"Site type {each.name}": each.in_words() for each in summary.site_types}
    rows["Left out"] = summary.left_out_in_words()
    examples = state.mapping.contents().examples.values()
    panels = [_panel(example, list(site_types)) for example in examples if example.graph.size > 1]
    rows_of_panels = [panels[k : k + PANELS_IN_ROW] for k in range(0, len(panels), PANELS_IN_ROW)]
    figures = [
        Figure("the atoms of each molecule, coloured by site" + (f", part {k}" if k > 1 else ""), row)
        for k, row in enumerate(rows_of_panels, start=1)
    ]
    return Account(entries, rows, figures)


def _panel(example: Example, types: list[str]) -> Panel:
    graph = example.graph
    count = min(graph.size, MOST_DRAWN)
    nodes = [Node(graph.label(atom)) for atom in range(count)]
    for site, atoms in enumerate(example.sites):
        for atom in atoms:
            if atom < count:
                nodes[atom].groups.append(site)
    drawing = Graph(nodes, graph.inner_bonds(range(count)), example.types, types)
    part = "" if count == graph.size else f", the first {count} of its {graph.size} atoms"
    return Panel("", f"molecule {example.name}{part}", [], graph=drawing)


def explicit_text(mapping: Mapping) -> str | None:
    """An `auto` mapping that has seen a frame, as tables for a case. None for any other mapping."""
    mapping = mapping.unsmeared if isinstance(mapping, SmearedMapping) else mapping
    if not isinstance(mapping, AutoMapping):
        return None
    keys = mapping.explicit()
    if keys is None:
        return (
            "# The sites that were chosen cannot be listed, since molecules of one kind number their atoms\n"
            "# differently, and the atoms have no names to go by.\n"
        )
    molecules = keys.pop("molecules")
    lines = ["# The sites that were chosen. To change them, put these tables into the case in place of its mapping."]
    lines += [
        "[coarsen.mapping]",
        *(f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None),
    ]
    for name, molecule in molecules.items():
        key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
        lines += ["", f"[coarsen.mapping.molecules.{key}]", "sites = [", *map(_site_line, molecule["sites"]), "]"]
    return "\n".join(lines) + "\n"


def _site_line(site: dict[str, Any]) -> str:
    return f'  {{ name = "{site["name"]}", atoms = {json.dumps(site["atoms"], ensure_ascii=False)} }},'
