"""The manual's examples run, and its links lead somewhere."""

import json
import re
import runpy
import shlex

import pytest

import hpccg

from support.commands import cli
from support.data import ROOT
from support.lammps import THERMO, run_lammps

pytestmark = pytest.mark.serial
DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_reference_is_what_the_code_reads():
    page = runpy.run_path(str(ROOT / "tools" / "case_reference.py"))["page"]()
    assert page == (DOCS / "case-reference.md").read_text(), "run tools/case_reference.py"


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if heading:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles]


def test_the_example_of_field_theory_runs(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    exec("\n".join(blocks("field-theory.md", "python")), {})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.long
@pytest.mark.draws
def test_a_term_and_a_target_of_your_own_are_fitted_saved_loaded_judged_and_plotted(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    term, target, script, potential = blocks("extending.md", "python")
    (folder / "screened.py").write_text(term)
    (folder / "crowding.py").write_text(target)
    exec(script, {})
    amplitude, loaded, verdict = capsys.readouterr().out.split()
    assert float(amplitude) == float(loaded) == pytest.approx(5.0, rel=0.01) and verdict == "met"
    page = (folder / "out" / "report.html").read_text()
    assert "<h2>Term screened</h2>" in page and "<h2>Sites in a cell</h2>" in page

    (folder / "case.toml").write_text(blocks("extending.md", "toml")[0])
    for line in blocks("extending.md", "sh")[0].splitlines():
        cli(*shlex.split(line)[1:])
    report = json.loads((folder / "again" / "report.json").read_text())
    assert report["coefficients"]["screened"]["values"]["1-1"] == pytest.approx(5.0, rel=0.01)
    assert report["targets"]["crowding"]["fitted"] and report["targets"]["crowding"]["verdict"] != "missed"
    ours = cli("energy", folder / "again" / "model" / "case.toml", "--json").json()
    script = (folder / "lammps" / "in.lammps").read_text().rpartition("run ")[0]
    assert run_lammps(folder / "lammps", f"{script}{THERMO}run 0\n")[0, 1] == pytest.approx(ours["potential"], rel=1e-4)

    exec(potential, {})
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(1.3, abs=0.3)


@pytest.mark.long
def test_the_tutorial_leads_from_lammps_to_lammps(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("hpccg.fit.friction.dynamics.SITE_WINDOWS", 3000)  # shorter runs of the model
    run_lammps(folder, blocks("tutorial.md", "lammps")[0] + "\n")
    (folder / "case.toml").write_text(blocks("tutorial.md", "toml")[0])
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if "hpccg" in words:
            cli(*words[words.index("hpccg") + 1 :])
    script = (folder / "out" / "model" / "in.lammps").read_text().rpartition("run ")[0]
    rows = run_lammps(folder / "out" / "model", f"{script}thermo_style custom step temp\nthermo 100\nrun 1000\n")
    assert rows[3:, 1].mean() == pytest.approx(1.0, abs=0.1)


def test_term_angles_has_the_angles_that_the_manual_promises():
    assert hpccg.TermAngles("angles", 3).angles.tolist() == [30, 90, 150]
    assert hpccg.TermAngles("dihedrals", 2).angles.tolist() == [90, 270]
