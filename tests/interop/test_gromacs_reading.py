"""What the files of GROMACS mean, and what is said of those that cannot be imported."""

import math
import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccg.errors import InputError
from hpccg.interop.gromacs.importer import read_gromacs
from hpccg.interop.gromacs.preprocessor import Preprocessor
from hpccg.interop.importing.writing import case_files

from support.commands import cli
from support.gromacs import TOY, toy_set_up

pytestmark = pytest.mark.serial
LEAP_FROG = {"temperature": 300, "leap_frog": True}
NPT = {"pcoupl": "C-rescale", "tau-p": 2, "ref-p": 1.01325, "compressibility": 1e-4}


def case_of(files):
    return tomllib.loads(case_files(read_gromacs(files, check=False), None)["case.toml"])


def error_of(files):
    with pytest.raises(InputError) as caught:
        read_gromacs(files, check=False)
    return str(caught.value)


def preprocessed(folder, macros=None, **texts):
    for name, text in texts.items():
        (folder / f"{name}.itp").write_text(text)
    return [(line.place.line, line.text) for line in Preprocessor(macros or {}, []).lines(folder / "a.itp")]


def test_macros_conditions_and_joined_lines(folder):
    text = """#define k 5 ; a comment
#define both k k2
#ifdef OUTER
#ifndef k
never
#else
1 both \\
  -k ; gone
#endif
#else
#include "absent.itp"
#endif
#undef k
both OUTER
"""
    assert preprocessed(folder, {"OUTER": ""}, a=text) == [(7, "1 5 k2    -5"), (14, "k k2 OUTER")]


def test_a_guarded_file_may_include_itself_but_a_loop_is_an_error(folder):
    assert preprocessed(folder, a='#ifndef A\n#define A\n#include "a.itp"\nonce\n#endif\n') == [(4, "once")]
    with pytest.raises(
        InputError, match="b.itp, line 2: the includes form a loop: a.itp includes b.itp includes a.itp"
    ):
        preprocessed(folder, a='#include "b.itp"\n', b='\n#include "a.itp"\n')


def test_macros_that_double_at_each_step_end_in_an_error(folder):
    text = "".join(f"#define m{k} m{k + 1} m{k + 1}\n" for k in range(50)) + "m0\n"
    with pytest.raises(InputError, match="line 51: the macro .* comes to more than"):
        preprocessed(folder, a=text)


@pytest.mark.parametrize("way", ["GMXLIB", "GMXDATA", "include"])
def test_a_force_field_is_found_in_the_installation_or_by_the_mdp(folder, monkeypatch, way):
    files = toy_set_up(folder)
    (folder / "top").mkdir()
    (files[0].parent / "toy.ff").rename(folder / "top" / "toy.ff")
    assert re.search("topol.top, line 1: the included file toy.ff/forcefield.itp is not in .*GMXLIB", error_of(files))
    if way == "include":
        files[2].write_text("include = -I../top\n")
    else:
        monkeypatch.setenv(way, str(folder / "top" if way == "GMXLIB" else folder))
    assert read_gromacs(files, check=False).system.size == 123


def test_all_refusals_come_at_once_with_their_files_and_lines(folder):
    files = toy_set_up(
        folder,
        {"pull": "yes", "vdwtype": "PME", "rcolomb": 1, "electric-field-z": "0.5 0 0 0", "annealing": "no"},
        molecules=[("[ cmap ]", "[ angle_restraints ]\n1 2 3 4 1 90 10 1\n[ cmap ]"), ("1 2 3  2 ", "1 2 3  9 ")],
        bonded=[("C  O  H  1", "C  N  H  1")],
        topol=[("[ system ]", "[ bnods ]\n[ system ]")],
    )
    message = cli("import", *files, "--out", folder / "out", expect=2).err
    for part in (
        "run.mdp, line 17: pull = yes",
        "run.mdp, line 18: vdwtype = PME",
        "run.mdp, line 19: rcolomb = 1: the key is not known. Did you mean 'rcoulomb'?",
        "run.mdp, line 20: electric-field-z",
        "topol.top, line 4: [ bnods ]: the directive is not known. Did you mean 'bonds'?",
        "molecules.itp, line 45: [ angle_restraints ]",
        "molecules.itp, line 35: the harmonic angle C O H: it has no parameters",
        ": the linear angle",
    ):
        assert part in message
    assert "annealing" not in message and not (folder / "out").exists()


def test_what_no_molecule_of_the_system_uses_is_not_refused(folder):
    unused = "[ moleculetype ]\nX 1\n[ atoms ]\n1 O 1 X X 1\n[ polarization ]\n1 2 1 0.001\n[ system ]"
    assert read_gromacs(toy_set_up(folder, topol=[("[ system ]", unused)]), check=False).system.size == 123


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"topol": [("SOL    4", "SOL    5")]}, "has 123 atoms, but the topology has 127"),
        ({"topol": [("SOL    4", "SOL    99999999999999")]}, "has 123 atoms, but the topology has"),
        ({"topol": [("NA     2", "SOD    2")]}, "line 13: there is no .* 'SOD'"),
        ({"molecules": [("6 7  1   stiff", "6 7  1   stif")]}, "'stif' is neither a number nor a macro"),
        ({"molecules": [("0.153  7.0e6", "0,153  7.0e6")]}, "'0,153' is neither"),
        ({"molecules": [("0.153  7.0e6", "0.153")]}, "takes 2 numbers after its function, but this line has 1"),
        ({"molecules": [("6 7 1\n", "6 8 1\n")]}, "line 20: there is no atom 8, since Amine has 7"),
        ({"molecules": [("0.1  0\n", "0.1\n")]}, "V9 is a virtual site, so its mass must be 0"),
        ({"molecules": [("12  1  1 2 3\n", "")]}, "V8 has no mass"),
        ({"molecules": [("#endif\n", "")]}, "this condition has no #endif"),
        ({"bonded": [("C  O        3", "C C C O 9 0 1 4\nC  O        3")]}, "C C C O was given before"),
    ],
)
def test_a_mistake_in_the_topology_is_named(folder, changes, message):
    assert re.search(message, error_of(toy_set_up(folder, **changes)))


def test_molecules_in_another_order_than_the_structure_get_a_warning(folder, messages):
    read_gromacs(toy_set_up(folder, topol=[("NA     2\nCL     2", "CL 2\nNA 2")]), check=False)
    assert "4 atoms have other names" in messages() and "atom 120 (NA and CL)" in messages()


def test_an_empty_mdp_has_the_defaults_of_gromacs(folder):
    files = toy_set_up(folder)
    files[2].write_text("")
    case = case_of(files)
    assert case["stage"] == [{"steps": 0, "dt": 1.0}] and "temperature" not in case["system"]
    assert (case["force"][0]["cutoff"], case["force"][0]["shift"]) == (10.0, True)
    assert case["force"][1] == {"kind": "reaction-field", "cutoff": 10.0, "dielectric_beyond": 1.0}


@pytest.mark.parametrize(
    ("given", "key", "expected"),
    [
        ({}, "thermostat", {"kind": "bussi", "tau": 100} | LEAP_FROG),
        ({"integrator": "md-vv"}, "thermostat", {"kind": "bussi", "temperature": 300, "tau": 100}),
        ({"integrator": "sd"}, "thermostat", {"kind": "langevin", "temperature": 300, "tau": 100}),
        ({"tcoupl": "Nose_Hoover"}, "thermostat", {"kind": "nose-hoover", "tau": 50 / math.pi} | LEAP_FROG),
        (NPT, "barostat", {"pressure": 1, "compressibility": 1.01325e-4, "tau": 2000, "every": 20}),
    ],
)
def test_the_thermostat_and_the_barostat_are_those_of_the_mdp(folder, given, key, expected):
    assert case_of(toy_set_up(folder, given))["stage"][0][key] == pytest.approx(expected)


def test_an_axis_with_no_compressibility_is_fixed_and_a_stand_in_is_listed(folder):
    given = {
        "pcoupl": "Parrinello-Rahman",
        "pcoupltype": "semiisotropic",
        "ref-p": "1 2.0265",
        "compressibility": "0 1",
    }
    files = toy_set_up(folder, given)
    barostat = case_of(files)["stage"][0]["barostat"]
    assert (barostat["coupling"], barostat["pressure"]) == (["z"], [2.0])
    assert "line 17: pcoupl = Parrinello-Rahman: stochastic" in "".join(read_gromacs(files, False).notes.lines())


@pytest.mark.parametrize(
    "given",
    [
        {"integrator": "steep"},
        {"tc-grps": "A B", "tau-t": "1 1", "ref-t": "300 310"},
        NPT | {"pcoupltype": "surface-tension"},
        NPT | {"tcoupl": "no", "pcoupl": "C-rescale"},
        {"ewald-geometry": "3dc"},
        {"freezegrps": "SOL"},
        {"free-energy": "yes"},
    ],
)
def test_other_physics_is_refused(folder, given):
    assert re.search(f"run.mdp, line \\d+: ({'|'.join(given)}) = ", error_of(toy_set_up(folder, given)))


def test_repartitioning_keeps_the_mass_of_each_molecule(folder):
    plain, heavy = (read_gromacs(toy_set_up(folder, {"mass-repartition-factor": k}), False).system for k in (1, 3))
    assert heavy.particles["mass"][:7] == pytest.approx([14.007, 9.995, 3.024, 14.027, 14.027, 13.983, 3.024])
    assert heavy.particles["mass"].sum() == pytest.approx(plain.particles["mass"].sum())


def test_nothing_is_replaced_unless_asked_and_an_input_never_is(folder):
    files = toy_set_up(folder)
    cli("import", *files, "--out", folder, "--no-check")
    assert "--overwrite" in cli("import", *files, "--out", folder, "--no-check", expect=2).err
    (files[0].parent / "molecules.itp").rename(files[0].parent / "system.data")
    files[0].write_text(files[0].read_text().replace("molecules.itp", "system.data"))
    assert (
        "one of its inputs"
        in cli("import", *files, "--out", files[0].parent, "--overwrite", "--no-check", expect=2).err
    )


@pytest.mark.parametrize(
    ("word", "mapping"), [("molecule", {"kind": "molecule"}), ("auto", {"kind": "auto"}), ("3", {"size": 3})]
)
def test_a_mapping_adds_a_coarsen_table(folder, word, mapping):
    cli("import", *toy_set_up(folder), "--out", folder, "--no-check", "--mapping", word)
    assert tomllib.loads((folder / "case.toml").read_text())["coarsen"]["mapping"].items() >= mapping.items()


def test_wrong_files_and_mappings_are_named(folder):
    files = toy_set_up(folder)
    assert "one .mdp, but there is none" in cli("import", *files[:2], "--out", folder, expect=2).err
    assert "--mapping cannot be '0'" in cli("import", *files, "--out", folder, "--mapping", "0", expect=2).err


ODD_WORDS = "0 -1 1 2 9 14 99 1e29 -1e29 1e-300 1e999 nan 0.0 x X [ ] ; \\ # #else #endif = é \0 yes no"


@st.composite
def mutated(draw, name):
    lines = [line.split() for line in (TOY / name).read_text().splitlines()]
    for _ in range(draw(st.integers(1, 3))):
        k, other = (draw(st.integers(0, len(lines) - 1)) for _ in range(2))
        place, word = draw(st.integers(0, 9)) % (len(lines[k]) or 1), draw(st.sampled_from(ODD_WORDS.split()))
        before, after = lines[k][:place], lines[k][place + 1 :]
        lines[k] = draw(st.sampled_from([[*before, word, *after], [*before, *after], before, lines[other], []]))
    return name, "\n".join(map(" ".join, lines))


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    return toy_set_up(tmp_path_factory.mktemp("mutated"))


@settings(max_examples=150)
@given(
    st.one_of(*map(mutated, ["topol.top", "molecules.itp", "toy.ff/forcefield.itp", "toy.ff/bonded.itp", "run.mdp"]))
)
def test_a_mutated_file_gives_a_case_or_an_error_that_names_a_file(copied, mutation):
    name, text = mutation
    path = copied[0].parent / name
    kept = path.read_text()
    path.write_text(text)
    try:
        assert case_of(copied)["force"]
    except InputError as error:
        assert str(copied[0].parent) in str(error)
    finally:
        path.write_text(kept)
