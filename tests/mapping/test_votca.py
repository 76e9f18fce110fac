"""VOTCA's mapping files."""

import shutil
import subprocess

import numpy as np
import pytest

import hpccg

from support.commands import save
from support.data import public
from support.molecules import METHANOL, WATER, rows_of, system_of, types_of

METHANOL_XML = """<cg_molecule>
  <name>MET</name>
  <ident>MeOH</ident>
  <topology>
    <cg_beads>
      <cg_bead>
        <name>M</name> <type>ME</type> <mapping>methyl</mapping>
        <beads>1:MeOH:H2 1:MeOH:C1 1:MeOH:H3 1:MeOH:H4</beads>
      </cg_bead>
      <cg_bead>
        <name>O</name> <type>OH</type> <mapping>hydroxyl</mapping>
        <beads>1:MeOH:O5 1:MeOH:H6</beads>
      </cg_bead>
    </cg_beads>
    <cg_bonded>
      <bond> <name>CO</name> <beads>M O</beads> </bond>
    </cg_bonded>
  </topology>
  <maps>
    <map> <name>methyl</name> <weights>1 6 1 0</weights> </map>
    <map> <name>hydroxyl</name> <weights>3 1</weights> <d>1 1</d> </map>
  </maps>
</cg_molecule>
"""
AS_SAVED = {
    "clean": METHANOL_XML.encode(),
    "by Notepad": ('<?xml version="1.0" encoding="UTF-16"?>\n' + METHANOL_XML).replace("\n", "\r\n").encode("utf-16"),
    "with a mark and a blank line": ('\n<?xml version="1.0"?>\n' + METHANOL_XML).encode("utf-8-sig"),
}


@pytest.mark.parametrize("saved", AS_SAVED)
def test_a_file_gives_its_weights_its_force_weights_and_its_bonds(comm, folder, messages, saved):
    system = system_of(comm, [METHANOL, WATER, METHANOL])
    sites = hpccg.VotcaMapping([save(folder / "methanol.xml", AS_SAVED[saved])], comm=comm)(system)
    atoms, found = system.gather("velocity", "force"), sites.gather("velocity", "force")
    weights = np.array([[6, 1, 1, 0, 0, 0], [0, 0, 0, 0, 6, 2]]) / 8
    force_weights = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 2 / 3, 2]])  # d / w, and 0 where w is
    np.testing.assert_allclose(found["velocity"][2:], weights @ atoms["velocity"][9:])
    np.testing.assert_allclose(found["force"][2:], force_weights @ atoms["force"][9:])
    assert types_of(sites) == ["ME", "OH"] * 2
    assert (sites.term_types, rows_of(sites, "bonds")) == ({"bonds": ["CO"]}, [(1, 2), (3, 4)])
    assert "3 of molecule SOL" in messages()


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("<ident>MeOH", "<ident>meoh", "line 3: the system has no molecule meoh. Did you mean 'MeOH'"),
        ("1:MeOH:H6", "2:MeOH:H6", "line 12: the molecule MeOH .* has no atom 2:MeOH:H6"),
        ("1 6 1 0", "1 6 1", "line 20: <weights> lists 3 numbers, but the bead M has 4 atoms"),
        ("3 1<", "3,5 1<", "line 21: <weights> must list numbers"),
        ("M O<", "M N<", "line 16: there is no <cg_bead> named N"),
        ("</maps>", "", "line 23: this is not valid XML"),
        ("<d>1 1</d>", "<e>1 1</e>", "line 21: <map> has the unknown element <e>"),
        (METHANOL_XML, "", "is empty"),
    ],
    ids=lambda text: text[:12],
)
def test_a_mistake_is_named_with_its_line(comm, folder, old, new, message):
    path = save(folder / "methanol.xml", METHANOL_XML.replace(old, new))
    with pytest.raises(hpccg.InputError, match=message):
        hpccg.VotcaMapping([path], comm=comm)(system_of(comm, [METHANOL]))


def test_the_tutorials_hexane_has_the_sites_that_csg_map_wrote(comm):
    folder = public("gromacs/hexane_opls")
    system = hpccg.read(folder / "conf.gro", comm=comm)
    system.particles["molecule"] = 1 + (system.particles["id"] - 1) // 20
    system.particles["molecule_name"], system.names["molecule_name"] = 0 * system.particles["type"], ["Protein"]
    sites = hpccg.VotcaMapping([folder / "hexane.xml"], comm=comm)(system)
    ours, theirs = (each.gather("position") for each in (sites, hpccg.read(folder / "mapped_by_votca.gro", comm=comm)))
    assert np.abs(sites.box.nearest_image(ours["position"] - theirs["position"])).max() < 0.0051  # it has 0.01 Å
    assert (sites.count_terms("bonds"), sites.count_terms("angles")) == (200, 100)


def dump_text(system):
    atoms = system.gather("position", "force")
    rows = np.column_stack([atoms["position"], atoms["force"]]).tolist()
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS pp pp pp\n" + "0 30\n" * 3
    lines = (" ".join(map(str, [k, 1, *row])) + "\n" for k, row in enumerate(rows, start=1))
    return head + "ITEM: ATOMS id type x y z fx fy fz\n" + "".join(lines)


@pytest.mark.skipif(not shutil.which("csg_map"), reason="VOTCA is not installed")
def test_csg_map_gives_the_same_sites_and_forces(comm, folder):
    system = system_of(comm, [METHANOL] * 20)
    beads = "".join(f'<bead name="{kind}{k}" type="{kind}" mass="1" q="0"/>' for k, kind in enumerate("CHHHOH", 1))
    molecules = f'<molecules><molecule name="MeOH" nmols="20" nbeads="6">{beads}</molecule></molecules>'
    save(folder / "top.xml", f"<topology>{molecules}</topology>")
    save(folder / "fine.dump", dump_text(system))
    command = "csg_map --top top.xml --trj fine.dump --cg methanol.xml --out sites.dump --force"
    sites = hpccg.VotcaMapping([save(folder / "methanol.xml", METHANOL_XML)], comm=comm)(system)

    def run():
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / "sites.dump", skiprows=9)

    theirs, ours = comm.on_root(run), sites.gather("position", "force")
    np.testing.assert_allclose(sites.box.nearest_image(ours["position"] - theirs[:, 2:5]), 0, atol=1e-5)
    np.testing.assert_allclose(ours["force"], theirs[:, 5:], atol=1e-5)
