"""What the drivers share, through the shortest of them."""

import json

import pytest

from support.commands import launch
from support.data import ROOT

pytestmark = pytest.mark.serial


@pytest.mark.long
def test_a_study_gives_its_results_again_from_its_checkpoints(folder):
    found = []
    for _ in range(2):
        launch(1, ROOT / "drivers" / "tbp_gle.py", "--size", "quick", "--out", folder, "--restart")
        rows = json.loads((folder / "results.json").read_text())["rows"]
        found.append({row["quantity"]: row["value"] for row in rows})
    assert found[0] == found[1] and found[0]["diffusion in Å²/ps, GLE"] > 0
