"""Files from LAMMPS, GROMACS and others, beside what independent readers found in them."""

import numpy as np
import pytest

import hpccg

from support.commands import cli
from support.data import public, rows_of


@pytest.mark.parametrize("row", rows_of("formats/expected.tsv"))
def test_info_gives_the_right_answers(row):
    info = cli("info", public(f"formats/{row['file']}"), "--json").json()
    assert (info["particles"], info["frames"], info["has_forces"]) == (
        int(row["atoms"]),
        int(row["frames"]),
        row["has_forces"] == "1",
    )
    assert info["bonds"] == int(row["bonds"].replace("NA", "0"))
    for key, names in (("box", "lx ly lz"), ("tilt", "xy xz yz"), ("first_position", "x y z")):
        np.testing.assert_allclose(info[key], [float(row[name]) for name in names.split()], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("row", rows_of("formats/expected_tables.tsv"))
def test_tables_give_what_lammps_gets_from_them(comm, row):
    table = hpccg.read_table(public(f"formats/{row['file']}"), row["keyword"], comm=comm)
    assert (len(table.r), *table.r[[0, -1]]) == pytest.approx([float(row[key]) for key in ("points", "r_min", "r_max")])
    system = hpccg.System.from_arrays(hpccg.Box([60.0] * 3), [[0, 0, 0], [float(row["r_probe"]), 0, 0]], comm=comm)
    energy = hpccg.Simulation(system, [hpccg.PairTable({"1-1": table})]).thermo().potential
    force = system.gather("force")["force"][1, 0]
    assert (energy, force) == pytest.approx((float(row["energy"]), float(row["force"])), rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["argon_single.trr", "tip4p_double.trr"])
def test_trr_is_converted_to_real_units_and_leaves_nothing_beside_it(folder, name):
    trr = pytest.importorskip("MDAnalysis.lib.formats.libmdaxdr")
    path = folder / name
    path.write_bytes(public(f"formats/{name}").read_bytes())
    with trr.TRRFile(str(path)) as theirs:
        for ours, frame in zip(hpccg.Trajectory(path), theirs, strict=True):
            columns = ours.gather("position", "velocity", "force")
            for found, expected in (
                ("position", frame.x * 10),
                ("velocity", frame.v / 100),
                ("force", frame.f / 41.84),
            ):
                np.testing.assert_allclose(columns[found], expected, rtol=1e-6)
            assert (ours.step, ours.time) == pytest.approx((frame.step, frame.time * 1000))
    assert list(folder.iterdir()) == [path]
    with pytest.raises(hpccg.InputError, match='Set units = "real"'):
        hpccg.read(path, units="lj")
