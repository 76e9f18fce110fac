"""Styles, columns and keywords that look like known ones: each is read as its format means it, or named."""

import numpy as np
import pytest

import hpccg
from hpccg.io import hdf5

from support.commands import cli, save
from support.systems import UNIT, liquid

pytestmark = pytest.mark.serial
LATTICE = 'Lattice="10 0 0 0 10 0 0 0 10"'


def dump(columns, row, height=10):
    box = f"ITEM: BOX BOUNDS pp pp pp\n0 10\n0 10\n0 {height}\n"
    return f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\n{box}ITEM: ATOMS {columns}\n{row}\n"


def data(coefficients="", atoms="Atoms # atomic\n\n1 1 5 5 5\n2 1 9 5 5"):
    box = "".join(f"0 30 {axis}lo {axis}hi\n" for axis in "xyz")
    return f"title\n\n2 atoms\n1 atom types\n\n{box}\nMasses\n\n1 12\n\n{coefficients}\n\n{atoms}\n"


def energy(folder, text, **options):
    save(folder / "two.data", text)
    case = 'units = "real"\nforce = [{ kind = "lj", cutoff = 10.0 }]\nsystem = { file = "two.data" }\n'
    return cli("energy", save(folder / "case.toml", case), **options)


def unwrapped(system):
    columns = system.gather("position", "image")
    return columns["position"] + columns["image"] @ system.box.cell


@pytest.mark.parametrize(
    "columns, row",
    [
        ("xu yu zu ix iy iz", "21 -8 3 2 -1 0"),
        ("xsu ysu zsu ix iy iz", "2.1 -0.8 0.3 2 -1 0"),
        ("x y z xu yu zu ix iy iz", "1 2 3 21 -8 3 2 -1 0"),
        ("x y xu yu zu", "1 2 21 -8 3"),
        ("x y z xu yu ix iy iz", "1 2 3 21 -8 2 -1 0"),
    ],
)
def test_image_flags_are_not_added_to_unwrapped_positions(folder, columns, row):
    np.testing.assert_allclose(unwrapped(hpccg.read(save(folder / "a.dump", dump(columns, row)))), [[21, -8, 3]])


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("a.dump", dump("xu yu z", "1 2 3"), "the columns xu yu z are of different forms"),
        ("a.dump", dump("x y z x", "1 2 3 4"), "the column x occurs twice"),
        ("a.dump", dump("x y z vx vy", "1 2 3 4 5"), "has no column vz"),
        ("a.dump", dump("x y z", "1 2 3").replace("pp pp pp", "pp pp xx"), "the boundaries 'pp pp xx'"),
        ("a.data", data(atoms="Atoms # mdpd\n\n1 1 6.5 1 1 1\n2 1 6.1 2 1 1"), "the atom style 'mdpd' is not read"),
        ("a.data", data(atoms="Atoms # atom_style spin\n\n1 1 6 1 1 1\n2 1 6 2 1 1"), "the atom style 'spin'"),
        ("a.xyz", f'1\n{LATTICE} pbc="T T maybe"\nAr 0 0 0\n', "pbc must be three flags"),
        ("a.xyz", f"1\n{LATTICE} units=si\nAr 0 0 0\n", "units=si is not known"),
        (
            "a.gro",
            f"title\n2\n    1SOL     OW    1{'   1.000' * 3}\n    2SOL     OW    2{'   2.000' * 6}\n3 3 3\n",
            "line 4: this atom has a velocity",
        ),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(folder, name, text, message):
    with pytest.raises(hpccg.InputError, match=f"{name}.*{message}"):
        hpccg.read(save(folder / name, text))


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("a.dump", dump("x y z radius", "1 2 3 4"), "were left out: radius"),
        ("a.dump", dump("x y", "1 2"), "no column z"),
        ("a.xyz", f"1\n{LATTICE} Properties=species:S:1:pos:R:3:spin:R:1\nAr 0 0 0 1\n", "were left out: spin"),
        ("a.xyz", f"1\n{LATTICE} Properties=species:S:1:pos:R:3:momenta:R:3\nAr 0 0 0 1 1 1\n", "momenta were left"),
        ("a.data", data(atoms="Atoms\n\n1 1 1 1 1 1\n2 1 1 2 1 1"), "read as molecular, though charge"),
    ],
)
def test_what_is_left_out_or_could_be_read_in_two_ways_is_named(folder, name, text, message, messages):
    hpccg.read(save(folder / name, text))
    assert message in messages()


def test_a_dump_of_a_thin_box_needs_no_z(folder, messages):
    system = hpccg.read(save(folder / "a.dump", dump("x y", "1 2", height=1)))
    assert system.gather("position")["position"].tolist() == [[1, 2, 0]] and not messages()


@pytest.mark.parametrize(
    "coefficients, message",
    [
        ("Pair Coeffs\n\n1 0.08 3.67 0.01 3.38", "holds '0.08 3.67 0.01 3.38'"),
        ("Pair Coeffs\n\n1 0.2 3.4 1", "too short for a cutoff"),
        ("Pair Coeffs # lj/cut/coul/cut/soft\n\n1 0.2 3.4 1", "the style 'lj/cut/coul/cut/soft'"),
    ],
)
def test_coefficients_of_another_pair_style_are_not_taken_for_a_cutoff(folder, coefficients, message):
    assert message in energy(folder, data(coefficients), expect=2).err


@pytest.mark.parametrize("style, more", [("", ""), ("", "9"), ("# lj/cut/coul/cut/omp", "9 8")])
def test_coefficients_of_lennard_jones_give_its_energy_with_its_unit(folder, style, more):
    lines = energy(folder, data(f"Pair Coeffs {style}\n\n1 0.2 3.4 {more}")).out.splitlines()
    answer = {words[0]: words[1:] for words in map(str.split, lines)}
    assert float(answer["potential"][0]) == pytest.approx(0.8 * (0.85**12 - 0.85**6))
    assert answer["potential"][1] == "kcal/mol" and answer["pressure"][1] == "atm"


@pytest.mark.parametrize("flags", ["[T, T, F]", '"True true 0"', "{T T F}", "[true,true,false]"])
def test_the_boundaries_of_extended_xyz_in_each_spelling(folder, flags):
    system = hpccg.read(save(folder / "a.xyz", f"1\n{LATTICE} pbc={flags} energy=1\nAr 0 0 0\n"))
    assert list(system.box.periodic) == [True, True, False]


def test_a_left_handed_cell_keeps_the_hand_of_a_molecule_and_the_work_of_its_forces(folder):
    cell = np.array([[1.0, 10, 0], [9, 0, 2], [0, 1, 8]])
    position, force = np.random.default_rng(0).uniform(1, 4, (2, 4, 3))
    image = np.array([[0, 0, 0], [1, 0, 0], [0, -1, 1], [0, 0, 2]])
    lines = [" ".join(map(str, ["C", *a, *b, *c])) for a, b, c in zip(position, force, image, strict=True)]
    head = f'4\nLattice="{" ".join(map(str, cell.ravel()))}" Properties=species:S:1:pos:R:3:forces:R:3:image:I:3\n'
    system = hpccg.read(save(folder / "a.xyz", head + "\n".join(lines) + "\n"))
    given, found = (each[1:] - each[0] for each in (position + image @ cell, unwrapped(system)))
    assert np.linalg.det(cell) < 0 and np.linalg.det(found) == pytest.approx(np.linalg.det(given))
    np.testing.assert_allclose(found @ system.gather("force")["force"].T, given @ force.T)


def test_the_charges_of_ase_are_read(folder):
    text = f"2\n{LATTICE} Properties=species:S:1:pos:R:3:initial_charges:R:1\nNa 0 0 0 1\nCl 2 0 0 -1\n"
    assert hpccg.read(save(folder / "a.xyz", text)).gather("charge")["charge"].tolist() == [1, -1]


def h5md(comm, path, fill=-1, change=lambda group: None):
    """Three slots, of which another is empty in each of two frames."""

    def write():
        with hdf5.library().File(path, "w") as file:
            group = file.create_group("particles/all")
            group["box/edges"] = [5.0, 5.0, 5.0]
            group["position/value"], group["position/step"] = np.arange(18.0).reshape(2, 3, 3) / 4, [0, 10]
            group.create_dataset("id/value", data=[[4, -1, 7], [-1, 7, 4]], fillvalue=fill)
            group["id/step"] = [0, 10]
            change(group)

    comm.on_root(write)
    return path


def test_an_h5md_slot_with_the_fill_value_holds_no_particle(comm, folder):
    frames = [frame.gather("position") for frame in hpccg.Trajectory(h5md(comm, folder / "a.h5md"))]
    assert [frame["id"].tolist() for frame in frames] == [[4, 7]] * 2
    assert [frame["position"][:, 0].tolist() for frame in frames] == [[0, 1.5], [3.75, 3]]
    with pytest.raises(hpccg.InputError, match="the id -1.*fill value"):
        hpccg.read(h5md(comm, folder / "b.h5md", fill=None))


@pytest.mark.filterwarnings("ignore:`product` is deprecated")  # by h5py
def test_h5md_elements_that_are_unknown_or_lack_a_unit_are_named(comm, folder, messages):
    hpccg.read(h5md(comm, folder / "a.h5md", change=lambda group: group.copy("position", "momentum")))
    assert "were left out: momentum" in messages()
    with pytest.raises(hpccg.InputError, match="box/edges has a unit but position has none"):
        hpccg.read(h5md(comm, folder / "b.h5md", change=lambda group: group["box/edges"].attrs.create("unit", "nm")))


@pytest.mark.parametrize(
    "text, message",
    [
        ('seed = 1\nunits\N{NO-BREAK SPACE}= "lj"\n', "line 2 has a no-break space"),
        ("units = \N{LEFT DOUBLE QUOTATION MARK}lj\N{RIGHT DOUBLE QUOTATION MARK}\n", "left double quotation mark"),
        ("seed = " + "[" * 5000 + "]" * 5000, "nested more than"),
        ("a." * 2000 + "b = 1", "nested more than"),
    ],
    ids=["space", "quotes", "lists", "tables"],
)
def test_a_case_that_cannot_be_parsed_names_the_cause(folder, text, message):
    assert message in cli("energy", save(folder / "case.toml", text), expect=2).err


def test_a_formula_nested_thousands_deep_is_refused(comm):
    class Deep(hpccg.PairPotential):
        @staticmethod
        def energy(r, epsilon, sigma):
            for _ in range(3000):
                r = epsilon * np.sin(r / sigma)
            return r

    with pytest.raises(hpccg.InputError, match="nested more than"):
        hpccg.Simulation(liquid(comm), [Deep({"1-1": UNIT}, cutoff=2.0)], dt=0.001).thermo()
