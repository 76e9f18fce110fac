"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex

import pytest

from support.commands import cli
from support.data import ROOT
from support.lammps import run_lammps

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


@pytest.mark.parametrize("page", ["extending.md", "field-theory.md"])
def test_the_python_examples_run(page, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    exec("\n".join(blocks(page, "python")), {})
    assert re.search(r"\d", capsys.readouterr().out)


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
