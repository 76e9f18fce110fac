"""LAMMPS data files and dumps, however they were saved, and the errors of those that are wrong."""

import bz2
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpccg
from hpccg.io import text

from support.commands import cli, save
from support.systems import ALONE, all_bonds, melt

DATA = """A title

3 atoms
2 atom types
1 bonds
1 bond types

-1 9 xlo xhi
0 8 ylo yhi
0 7 zlo zhi

Masses

1 12.0
2 1.5 # light

Atoms

30 1 2 8.5 1.0 2.0 -1 0 0
7 1 1 -0.5 1.0 2.0 0 0 0
12 2 1 3.0 4.0 5.0 0 2 0

Velocities

12 0.1 0.2 0.3
7 1 0 0
30 0 0 -2.5e-1

Bonds

1 1 7 30
"""
SAVED_AS = {
    "plain": str.encode,
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode(),
    "old mac, tabs, no last newline": lambda text: text.replace(" ", "\t").replace("\n", "\r").rstrip().encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1 title": lambda text: text.replace("title", "5 Å box").encode("latin-1"),
    "fortran exponents": lambda text: text.replace("e-1", "D-01").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


def dump_frame(columns, rows, step=0):
    head = f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS pp pp pp\n-1 9\n0 8\n2 9\n"
    return head + f"ITEM: ATOMS {' '.join(columns)}\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_data_file_reads_the_same_however_it_was_saved(comm, folder, way):
    system = hpccg.read(save(folder / "data.in", SAVED_AS[way](DATA)), comm=comm)
    columns = {
        name: values.tolist()
        for name, values in system.gather("position", "image", "velocity", "mass", "molecule").items()
    }
    assert columns == {
        "id": [7, 12, 30],
        "molecule": [1, 2, 1],
        "mass": [12, 12, 1.5],
        "position": [[-0.5, 1, 2], [3, 4, 5], [8.5, 1, 2]],
        "image": [[0, 0, 0], [0, 2, 0], [-1, 0, 0]],
        "velocity": [[1, 0, 0], [0.1, 0.2, 0.3], [0, 0, -0.25]],
    }
    assert all_bonds(system) == [(0, 7, 30)]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("3.0 4.0", "3.0 four", "line 21: y must be a number"),
        ("3.0 4.0", "3.0 nan", "line 21: y is not a finite number"),
        ("12 2 1 3.0", "12 2 3 3.0", "line 21: the type is not one of the 2"),
        ("12 2 1 3.0", "7 2 1 3.0", "id 7 occurs more than once"),
        ("3 atoms", "4 atoms", "line 23: .*count in the header"),
        ("3 atoms", "2 atoms", "line 21: .*counts in the header"),
        ("3 atoms", "99999999999999 atoms", "cannot fit in memory"),
        ("1 1 7 30", "1 1 7 31", "names particle 31, which does not exist"),
        ("Bonds\n\n1 1 7 30\n", "", "no Bonds section"),
        ("12 0.1", "13 0.1", "Velocities has no line for atom 12"),
        ("0 8 ylo", "8 0 ylo", "line 9: yhi must be greater"),
        ("2 1.5", "2 0", "line 15: a mass must be greater than 0"),
    ],
)
def test_a_wrong_data_file_is_named_with_its_line(comm, folder, old, new, message):
    with pytest.raises(hpccg.InputError, match=f"bad.data.*{message}"):
        hpccg.read(save(folder / "bad.data", DATA.replace(old, new)), comm=comm)


@pytest.mark.serial
@given(data=st.data())
def test_no_damage_to_a_text_file_gives_anything_but_an_input_error(tmp_path_factory, data):
    whole = data.draw(
        st.sampled_from([DATA, dump_frame(["id", "type", "x", "y", "z"], [(1, 1, 0, 1, 2), (2, 2, 3, 4, 5)]) * 2])
    )
    at = data.draw(st.integers(0, len(whole)))
    damaged = (
        whole[:at]
        + data.draw(st.text("0-9. \n#eA", max_size=3))
        + whole[at + data.draw(st.sampled_from([0, 1, 5, 999])) :]
    )
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(damaged)
    try:
        assert all(np.isfinite(frame.particles["position"]).all() for frame in hpccg.Trajectory(path))
    except hpccg.InputError as error:
        assert "damaged" in str(error)


@pytest.mark.parametrize("seed", range(8))
def test_dumps_in_any_order_of_rows_and_columns_and_any_form_of_position(comm, folder, seed):
    rng = np.random.default_rng(seed)
    origin, lengths = np.array([-1, 0, 2]), np.array([10, 8, 7])
    scaled, image, force = rng.uniform(0, 1, (9, 3)), rng.integers(-2, 3, (9, 3)), rng.normal(size=(9, 3))
    unwrapped = origin + (scaled + image) * lengths
    form = ["", "s", "u", "su"][seed % 4]
    values = {"": origin + scaled * lengths, "s": scaled, "u": unwrapped, "su": scaled + image}[form]
    table = {"id": 3 * np.arange(1, 10), "type": np.arange(9) % 2 + 1, "c_pe": force[:, 0]}
    for k, axis in enumerate("xyz"):
        table |= {axis + form: values[:, k], f"f{axis}": force[:, k]} | (
            {} if "u" in form else {f"i{axis}": image[:, k]}
        )
    names = rng.permutation(list(table))
    rows = [[table[name][k].item() for name in names] for k in rng.permutation(9)]
    system = hpccg.read(save(folder / "any", dump_frame(names, rows)), comm=comm)
    columns = system.gather("position", "image", "force", "type")
    np.testing.assert_allclose(columns["position"] + columns["image"] * lengths, unwrapped, atol=1e-13)
    np.testing.assert_array_equal(columns["force"], force)
    np.testing.assert_array_equal(columns["type"] + 1, table["type"])


def test_a_last_frame_that_was_cut_anywhere_is_dropped_with_a_warning(comm, folder, messages):
    first, second = (dump_frame(["id", "x", "y", "z"], [(1, 0, 1, 2), (2, 3, 4, 5.125)], step) for step in (0, 10))
    for length in range(1, len(second) - 6, 3):
        frames = hpccg.Trajectory(save(folder / "cut.dump", first + second[:length]), comm=comm)
        assert [frame.step for frame in frames] == [0], second[:length]
    assert "incomplete" in messages()
    # Inside the very last number, a cut cannot be told from an editor that drops the last newline.
    assert len(list(hpccg.Trajectory(save(folder / "cut.dump", first + second[:-2]), comm=comm))) == 2
    assert "the last number may be cut short" in messages()


@pytest.mark.parametrize("suffix", ["data", "data.gz", "dump", "xyz", "h5md"])
def test_what_is_written_is_read_back_to_the_last_bit(comm, folder, suffix, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_ROWS", 37)
    system = melt(comm)
    system.set_masses({"1": 1 / 3})
    system.particles["position"], system.particles["image"] = system.wrapped()
    hpccg.write(system, folder / "first.h5md")
    cli("convert", folder / "first.h5md", folder / f"second.{suffix}")
    again = hpccg.read(folder / f"second.{suffix}", comm=ALONE)
    names = ("type", "position", "image", "velocity", "mass", "molecule")
    for name, values in system.gather(*names).items():
        np.testing.assert_array_equal(again.gather(*names)[name], values)
    assert again.box.arguments() == system.box.arguments()
    assert all_bonds(again) == (all_bonds(system) if suffix.startswith(("data", "h5md")) else [])


def test_a_table_is_read_back_and_a_wrong_keyword_gets_a_suggestion(comm, folder):
    r = np.linspace(0.5, 2.0, 16)
    hpccg.write_table(hpccg.Table(r, 1 / r, r**-2), folder / "a.table", "soft", comm=comm)
    np.testing.assert_array_equal(hpccg.read_table(folder / "a.table", comm=comm).force, r**-2)
    with pytest.raises(hpccg.InputError, match="no section 'sofd'. Did you mean 'soft'"):
        hpccg.read_table(folder / "a.table", "sofd", comm=comm)
