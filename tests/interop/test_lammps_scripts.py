"""Scripts as people write them: their language, their runs, their files and their mistakes."""

import csv
import os

import numpy as np
import pytest

from hpccg.errors import InputError
from hpccg.interop.lammps.importing.importer import read_lammps

from support.commands import cli, launch, save
from support.lammps import LAMMPS, run_lammps
from support.lammps_imports import (
    assert_same_as_lammps,
    branched_chains,
    case_table,
    evaluated,
    import_script,
    import_text,
)

LIQUID = """lattice fcc 0.8
region box block 0 4 0 4 0 4
create_box 2 box
create_atoms 1 box
mass * 1.0
displace_atoms all random 0.04 0.04 0.04 11
pair_style lj/cut 2.5
pair_coeff * * 1.0 1.0
"""
serial, long = pytest.mark.serial, pytest.mark.long


def stages(folder):
    return case_table(folder)["stage"]


def refusals(folder, text):
    """The lines of the message, with the folder left out."""
    error = import_text(folder, text, expect=2).err
    assert not (folder / "case").exists()
    return [line.strip().replace(f"{folder}/", "") for line in error.splitlines()[1:]]


def contents(folder):
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")}


def test_variables_loops_includes_and_conditions_build_what_lammps_builds(comm, folder):
    comm.on_root((folder / "parts").mkdir)
    save(folder / "parts" / "depth 2.inc", "pair_coeff 2 2 $(v_i / 3) &\r\n  0.9 # Windows wrote this\r\n")
    script = f"""variable part index "parts/depth 2.inc" other
        variable T equal 1.5
        {LIQUID}
        variable i loop 3
        label again
          region slab$i block INF INF INF INF $(v_i - 0.2) $(v_i + 0.2)
          if "$i == 1" then "set region slab$i type 2" &
          elif "$i == 2" 'include "${{part}}"' "print 'a # is no comment here'" &
          else "delete_atoms region slab$i"
        next i
        jump SELF again
        variable command string "pair_modify shift"
        ${{command}} yes
        print \"\"\"two
        lines\"\"\"
    """
    assert_same_as_lammps(folder, script, "fix 1 all nvt temp $T $T 0.5\nrun $(1e3/4)\n")
    assert stages(folder) == [
        {"steps": 250, "dt": 0.005, "thermostat": {"kind": "nose-hoover", "temperature": 1.5, "tau": 0.5}}
    ]


@serial
def test_the_users_files_are_left_untouched(folder):
    mine, elsewhere = folder / "mine", folder / "elsewhere"
    mine.mkdir(), elsewhere.mkdir()
    save(mine / "old.data", "precious")
    script = f"""log {elsewhere}/log.run
        variable out string {elsewhere}
        {LIQUID}
        shell mkdir made
        shell rm old.data
        write_data old.data
        write_data ${{out}}/start.data
        if "1 == 1" then "write_restart ../elsewhere/start.restart" "write_dump all atom ${{out}}/first.dump"
        print "pair_coeff 2 2 0.5 1.0" file ${{out}}/made.inc
        include ${{out}}/made.inc
        pair_write 1 1 10 r 1 2 table.txt LJ
        variable kind string ave/time
        compute t all temp
        fix mean all ${{kind}} 1 1 1 c_t file ${{out}}/mean.txt
        fix say all print 1 "$(step)" append ${{out}}/said.txt
        dump d all atom 1 ${{out}}/run.dump
        restart 1 a.restart b.restart
        minimize 0 0 2 10
        fix 1 all nve
        run 0
        run 5 every 1 "write_data again.data"
        write_data old.data
    """
    save(mine / "in.melt", script)
    before = contents(mine) | contents(elsewhere)
    printed = import_script(mine / "in.melt", folder / "case").out
    assert contents(mine) | contents(elsewhere) == before
    for name in ("log", "shell rm", "write_data", "write_dump", "fix ave/time", "fix print", "dump", "compute temp"):
        assert f": {name}\n" in printed.partition("Left out:")[2]


@serial
def test_each_run_becomes_a_stage_of_its_own_length(folder):
    script = f"""{LIQUID}
        velocity all create 1 5
        run 0
        velocity all scale 2.0
        fix 1 all nve
        fix 2 all langevin 2 1 0.5 42 scale 2 4.0
        run 1000
        unfix 2
        timestep 0.002
        variable k loop 3
        label block
          fix mean all ave/time 1 5 5 c_thermo_temp
          run 100
          variable seen equal $(f_mean)
          print "${{seen}}"
        next k
        jump SELF block
        run 2000 upto
        unfix 1
        reset_timestep 0
        fix 1 all npt temp 1 1 0.2 x 2 2 5 y 2 2 5 z 3 3 5 couple xy
        run $(step + 70)
        minimize 0 0 10 10
    """
    printed = import_text(folder, script).out
    *stairs, plain, last = stages(folder)
    assert [stage["steps"] for stage in stairs] == [100] * 10
    assert [stage["thermostat"]["temperature"] for stage in stairs] == pytest.approx(np.linspace(1.95, 1.05, 10))
    assert plain == {"steps": 1000, "dt": 0.002}
    assert last["steps"] == 70
    assert last["barostat"] == {"pressure": [2, 3], "tau": 5, "coupling": "semi-isotropic"}
    assert "minimize: it comes after the last run" in printed


@serial
def test_all_that_is_refused_is_named_at_once_with_its_file_and_line(folder):
    save(folder / "forces.inc", "# the model\npair_style hybrid/overlay lj/cut 2.5 beck 3\n")
    script = f"""{LIQUID}include forces.inc
        pair_coeff * * lj/cut 1 1
        pair_coeff * * beck 1 1 1 1 1
        neigh_modify exclude type 1 2
        frobnicate 3
        fix 1 all nvt temp 1 1 0.5 wobble 3
        fix 2 all deform 1 x erate 0.1
        variable heat equal ramp(1,2)
        fix 3 all langevin v_heat 1 1 5
        run 10
        pair_coeff 1 1 lj/cut 2 1
        variable now equal press
        fix 4 all press/berendsen iso ${{now}} 1 10
        run 10
    """
    found = sorted(refusals(folder, script))
    expected = [
        "forces.inc, line 2: pair_style beck",
        "in.lammps, line 12: neigh_modify: its keyword `exclude`",
        "in.lammps, line 13: frobnicate",
        "in.lammps, line 14: fix nvt: its keyword `wobble`",
        "in.lammps, line 15: fix deform",
        "in.lammps, line 17: fix langevin: v_heat may change",
        "in.lammps, line 19: pair_coeff: the stages of a case have the same",
        "in.lammps, line 21: fix press/berendsen: it depends on a value that only the run",
    ]
    assert [line[: len(start)] for line, start in zip(found, expected, strict=True)] == expected


@serial
def test_refusals_go_on_after_lammps_has_stopped(folder):
    found = refusals(folder, f"variable s string efield\n{LIQUID}mass 7 1.0\nfix 1 all $s 1 0 0\nrun 5\n")
    assert found[0].startswith("in.lammps, line 10: mass: LAMMPS stops here")
    assert found[1].startswith("in.lammps, line 11: fix efield")


@serial
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("include other.inc\n", "other.inc, line 1: the includes make a loop"),
        ("\ninclude absent.inc\n", "in.lammps, line 2: there is no file 'absent.inc'"),
        pytest.param("label top\njump SELF top\n", "line 2: the loop has not ended", marks=long),
        pytest.param("jump SELF nowhere\n", "has no `label nowhere`", marks=long),
        pytest.param("read_data absent.data\n", "line 1: there is no file 'absent.data'", marks=long),
        pytest.param("units ${unknown}\n", "line 1: units ${unknown}: LAMMPS stops here", marks=long),
        pytest.param("units lj\0\n", "line 1: this is no text", marks=long),
        pytest.param("# nothing\n", "it makes no atoms", marks=long),
        pytest.param(f"units si\n{LIQUID}fix 1 all nve\nrun 1\n", "line 1: units si", marks=long),
        pytest.param(f"{LIQUID}run 5\n", "line 9: run: no fix moves the atoms", marks=long),
        pytest.param(f"{LIQUID}fix 1 all nve\nrun 5\nclear\n{LIQUID}run 5\n", "line 11: clear", marks=long),
        pytest.param(
            f'{LIQUID}fix 1 all nve\nlabel a\nrun 5\nif "$(temp) > 1" then "quit"\njump SELF a\n',
            "line 12: if: it depends on a value",
            marks=long,
        ),
    ],
)
def test_a_mistake_is_a_clear_error(folder, script, message):
    save(folder / "other.inc", "include in.lammps\n")
    assert message in import_text(folder, script, expect=2).err


@serial
def test_a_program_that_is_not_lammps_is_a_clear_error(folder):
    script = save(folder / "in.lammps", LIQUID)
    assert "no such program" in cli("import", script, "--out", folder, "--lammps", folder / "lmp", expect=2).err
    assert "does not run as LAMMPS" in cli("import", script, "--out", folder, "--lammps", "true", expect=2).err


@serial
@long
def test_one_pass_of_a_loop_over_simulations_is_chosen_with_var(folder):
    script = f"variable T index 1 2 3\n{LIQUID}fix 1 all nvt temp $T $T 1\nrun 5\nclear\nnext T\njump SELF\n"
    import_text(folder, script, "--var", "T", "2")
    assert stages(folder)[0]["thermostat"]["temperature"] == 2


FILM = f"""boundary p p f
{LIQUID}change_box all z final -1.5 9 units box
region low block INF INF INF INF INF 0.6
group substrate region low
group film subtract all substrate
velocity film create 1.0 3
"""


@serial
@pytest.mark.parametrize(
    "fixes",
    [
        "fix 1 film nve\n",
        pytest.param("fix 1 all nve\nfix 2 substrate setforce 0.0 0.0 0.0\n", marks=long),
    ],
)
def test_a_frozen_group_and_a_mirror_give_the_path_of_lammps(folder, fixes):
    script = (
        f"{FILM}velocity film set NULL NULL 3 sum yes units box\nfix top all wall/reflect zhi 6.5 units box\n{fixes}"
    )
    import_text(folder, f"{script}thermo 100\nrun 100\n")
    assert stages(folder)[0].keys() == {"steps", "dt", "reflect", "frozen"}
    cli("run", folder / "case" / "case.toml", "--out", folder / "run")
    with open(folder / "run" / "thermo.csv") as file:
        last = list(csv.DictReader(file))[-1]
    theirs = run_lammps(
        folder, f"{script}thermo_style custom step pe ke\nthermo_modify norm no format float %.12g\nrun 100\n"
    )
    assert [float(last["potential"]), float(last["kinetic"])] == pytest.approx(theirs[-1, 1:], rel=1e-7)


@serial
@long
def test_a_group_may_be_frozen_after_a_run_if_it_is_brought_to_rest(folder):
    script = f"{FILM}fix 1 all nve\nrun 5\nSTOP\nfix 2 substrate setforce 0 0 0\nrun 5\n"
    assert "would glide" in refusals(folder, script.replace("STOP", ""))[0]
    import_text(folder, script.replace("STOP", "velocity substrate set 0 0 0"))
    assert [stage.get("frozen") for stage in stages(folder)] == [None, ["3"]]


@serial
@long
def test_a_minimisation_is_done_by_lammps_even_with_another_force(folder):
    script = """region box block 0 7 0 7 0 7
        create_box 1 box
        create_atoms 1 random 200 91 NULL
        mass 1 1
        pair_style beck 2.5
        pair_coeff * * 10 0.1 1 1 1
        minimize 0 0 20 200
        pair_style lj/cut 2.5
        pair_coeff * * 1 1
        min_style sd
        minimize 0 0 20 200
    """
    assert "minimize: LAMMPS has done it" in assert_same_as_lammps(folder, script, error=1e-6).out


@serial
@long
def test_a_flat_system_with_shrink_wrapped_sides_gets_room(folder):
    script = LIQUID.replace("fcc", "hex").replace("0 4 0 4 0 4", "0 9 0 6 -0.5 0.5").replace("0.04 11", "0 11")
    dynamics = "fix 1 all nve\nfix 2 all temp/berendsen 1 1 0.1\nfix 3 all enforce2d\nrun 10\n"
    assert_same_as_lammps(folder, f"dimension 2\nboundary p s p\n{script}", dynamics, has_virial=False)
    assert case_table(folder)["system"] == {"file": "system.data", "dimensions": 2, "boundary": "p f"}


CHAINS = """units real
atom_style full
pair_style lj/cut 8
bond_style harmonic
angle_style harmonic
special_bonds lj 0 0 0.5
read_data chains.data
pair_coeff * * 0.1 2.5
bond_coeff 1 300 1.52
bond_coeff 2 310 1.55
angle_coeff * 40 112
set atom * charge 0
"""


@serial
def test_shake_on_part_of_a_type_holds_just_those_bonds(folder):
    folder /= "José's $5 #1"
    folder.mkdir()
    branched_chains(folder)
    labels = "labelmap atom 1 C 2 O 3 H\nlabelmap bond 1 short 2 long\ngroup few molecule 1:5\n"
    assert_same_as_lammps(folder, CHAINS + labels, "fix 1 few shake 1e-4 20 0 t H\nfix 2 all nve\nrun 5\n")
    assert case_table(folder)["constraints"] == {"bonds": {"short_2": 1.52, "long_2": 1.55}}
    bonds = (folder / "case" / "system.data").read_text().partition("\nBonds\n")[2].partition("Angles")[0]
    assert np.bincount(np.array(bonds.split(), int)[1::4]).tolist() == [0, 71, 49, 10, 5]


@serial
@long
def test_a_restart_file_needs_only_its_pair_style_repeated(folder):
    branched_chains(folder)
    run_lammps(folder, f"{CHAINS}timestep 0.5\nrun 0\nwrite_restart saved.restart\n")
    assert "Repeat `pair_style`" in refusals(folder, "read_restart saved.restart\nfix 1 all nve\nrun 5\n")[0]
    assert_same_as_lammps(folder, "read_restart saved.restart\npair_style lj/cut 8\n")
    assert stages(folder) == [{"steps": 10, "dt": 0.5}]


@serial
@long
def test_dpd_keeps_its_friction(folder):
    script = LIQUID.partition("pair_style")[0].replace("0.8", "3")
    script += "comm_modify vel yes\npair_style dpd 1.2 1.0 77\npair_coeff * * 25 4.5\nvelocity all create 1 3\n"
    import_text(folder, f"{script}fix 1 all nve\nrun 5\n")
    force = {"kind": "dpd", "cutoff": 1, "temperature": 1.2, "coefficients": {"1-1": {"a": 25, "gamma": 4.5}}}
    assert case_table(folder)["force"] == [force]


@serial
@long
@pytest.mark.alone
def test_it_works_under_mpiexec_and_finds_lammps_on_the_path(folder):
    import_text(folder, f"{LIQUID}fix 1 all nve\nrun 5\n")
    path = {"PATH": f"{os.environ['PATH']}{os.pathsep}{LAMMPS.parent}"}
    launch(3, "import", folder / "in.lammps", "--out", folder / "three", environment=path)
    assert evaluated(folder / "three")[0].potential == evaluated(folder / "case")[0].potential


@serial
@long
def test_an_imported_melt_with_a_mapping_is_a_case_for_coarsen(folder):
    branched_chains(folder, side=4)
    import_text(
        folder, f"{CHAINS}velocity all create 400 1\nfix 1 all nvt temp 400 400 100\nrun 5000\n", "--mapping", "3"
    )
    assert "128 sites" in cli("coarsen", folder / "case" / "case.toml", "--dry-run").out


# LAMMPS never sees these lines, so only the importer can find what is wrong with them.
UNSEEN = """fix 1 all npt temp 300 300 100 iso 1 1 1000 couple xyz tchain 2
fix 2 all shake 1e-4 20 0 b 1 a 2 m 1.008 t 3
fix 3 all momentum 10 linear 1 1 1
fix_modify 1 temp thermo_temp
run 10 start 0 stop 20 post no
unfix 1
variable k loop 2
label again
fix 1 all nve
fix 4 all langevin 300 300 100 7 scale 2 3.0 zero yes
velocity all scale 300
if "$k == 1" then "run 5" else "run 30 upto"
next k
jump SELF again"""


@serial
@long
@pytest.mark.parametrize("seed", range(12))
def test_a_mutated_script_gives_a_case_or_a_clear_error(folder, seed):
    rng = np.random.default_rng(seed)
    lines = [line.split() for line in UNSEEN.splitlines()]
    for k in rng.choice(len(lines), 3, replace=False):
        place = rng.integers(1, len(lines[k]))
        ends = ([], lines[k][place + 1 :], [str(rng.choice(["0", "-1", "3*1", "x", "1e999"])), *lines[k][place + 1 :]])
        lines[k][place:] = ends[rng.integers(3)]
    branched_chains(folder, side=2)
    script = save(folder / "in.lammps", CHAINS + "\n".join(map(" ".join, lines)))
    if not LAMMPS.exists():
        pytest.skip("LAMMPS is not installed: run `make test`")
    try:
        assert read_lammps(script, str(LAMMPS)).stages
    except InputError as error:
        assert "in.lammps, line " in str(error)
