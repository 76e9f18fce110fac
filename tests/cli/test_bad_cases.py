"""Each mistake in a case ends with status 2 and one message, which names the place and the cure."""

import re

import pytest

from support.cases import MELT, edited
from support.commands import cli, save

CHAIN = 'thermostat = { kind = "nose-hoover", temperature = 1.0, tau = 0.4 }'
BUILD = 'build = { kind = "chains", count = 40, length = 6, density = 0.7 }'


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("steps = 240", "stpes = 240", r"line 23: unknown key stage\[2\].stpes. Did you mean 'steps'"),
        ("[output]", "[outptu]", "line 27: unknown key outptu. Did you mean 'output'"),
        ("tau = 0.4", "tua = 0.4", "line 25: unknown key .*thermostat.tua"),
        ("k = 30.0", "K = 30.0", "line 15: .*unknown key 'K'"),
        ("k = 30.0, ", "", "line 15: .*missing the coefficient 'k'"),
        ("coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }", "", "no coefficients for the pair 1-1. Add"),
        ("coefficients.1-1", "coefficients.1-2", "coefficients.1-2 does not name a pair of types"),
        ('kind = "fene"', 'kind = "feen"', "line 14: .*Did you mean 'fene'"),
        (BUILD, 'file = "absent.data"', "line 5: .*absent.data: no such file"),
        (BUILD, "", "the case has no system"),
        ("dt = 0.004", "dt = -0.004", "line 24: .*dt must be greater than 0"),
        ("dt = 0.004", "dt = nan", "line 24: .*dt must be a finite number"),
        ("dt = 0.004", 'dt = "0.004"', "line 24: .*dt must be a number"),
        ("steps = 240", "steps = 2.5", "line 23: .*must be a whole number"),
        ('units = "lj"', 'units = "metal"', "line 1: units cannot be 'metal'.*lj, real"),
        ('units = "lj"', 'units = "real"', "type 1 has no mass"),
        ("seed = 3", "seed = = 3", "not a valid TOML case file.*line 2"),
        ("every = 20", "every = 0", "line 29: .*every must be a whole number, 1 or greater"),
        ("count = 40", "count = 4e12", "cannot fit in memory"),
        ("[0, 1, 1]", "[0, 1]", "line 7: .*three weights"),
        ('"run.h5md"', '"state.h5"', "named for two outputs"),
        ("temperature = 1.0\nspecial", "push_off = false\nspecial", r"particles \d+ and \d+ overlap"),
        (
            CHAIN,
            'temperature_field = { shape = "linear", points = [1, 90], temperatures = [1, 2] }',
            "line 25: .*point 2",
        ),
        (CHAIN, CHAIN + '\nprofile = { file = "a.json", every = 10, axis = "w" }', "line 26: .*axis must be"),
        ("r0 = 1.5", "r0 = 0.9", r"FENE bond between particles \d+ and \d+ is broken"),
    ],
)
def test_a_mistake_is_named_once_and_leaves_the_folder_free(folder, old, new, message):
    outcome = cli("run", save(folder / "case.toml", edited(MELT, (old, new))), "--out", folder, expect=2)
    assert re.search(message, outcome.err), outcome.err
    assert outcome.err.count("error:") == 1 and "Traceback" not in outcome.err
    assert [path.name for path in folder.glob("[!.]*")] == ["case.toml"]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("size = 2", 'repeat = 4, sites = [{ name = "A", atoms = [1, 2] }]', "no multiple of repeat = 4"),
        ("cutoff = 2.7", "cutoff = 2.7, start = 3.0", "start 3 must be less than the cutoff"),
        ("steps = 200", "steps = 200, cutoff = 9.0", "more than half the box"),
    ],
)
def test_a_mistake_under_coarsen_is_found_before_the_first_stage_runs(folder, old, new, message):
    outcome = cli("coarsen", save(folder / "case.toml", edited(MELT, (old, new))), "--out", folder, expect=2)
    assert message in outcome.err
    assert [path.name for path in folder.glob("[!.]*")] == ["case.toml"]


def test_a_failed_run_has_status_1(folder):
    case = save(folder / "case.toml", edited(MELT, ("dt = 0.004", "dt = 0.03")))
    assert re.search(r"error: step \d+: particle \d+ .*reduce dt", cli("run", case, "--out", folder, expect=1).err)


@pytest.mark.parametrize(
    "arguments", [["run", "absent.toml"], ["rnu"], ["run"], ["example", "star"], ["run", "a", "--walltime", "soon"]]
)
def test_bad_arguments_have_status_2(arguments):
    assert cli(*arguments, expect=2).err.startswith("error: ")


@pytest.mark.serial
def test_the_end_of_a_very_long_case_is_not_dropped(folder):
    case = save(folder / "case.toml", MELT.replace("[output]", "\n" * 100_000 + "[output]"))
    assert "at most 100000 lines" in cli("run", case, "--out", folder, expect=2).err
