"""Under one name, the share that is done never falls."""

import re

import pytest

import hpccg
from hpccg.parallel.messages import Progress
from hpccg.targets.catalogue import USUAL

from support.restarts import Interrupter
from support.systems import liquid, lj


@pytest.fixture
def shown(monkeypatch, messages):
    """Makes every update show. Gives a function that returns the percentages so far, by name."""
    update = Progress.update

    def update_now(progress, done):
        progress._began, progress._due = (0.0, -1.0), 0.0
        update(progress, done)

    def percentages():
        found = {}
        for name, share in re.findall(r"^(.*): +(\d+)%, .* left$", messages(), re.MULTILINE):
            found.setdefault(name, []).append(int(share))
        return found

    monkeypatch.setattr(Progress, "update", update_now)
    monkeypatch.setattr("hpccg.parallel.messages._on_terminal", lambda: False)
    return percentages


def test_a_second_run_is_named_by_its_steps_and_a_restart_goes_on_from_its_share(comm, folder, shown):
    def script(stop_at):
        checkpoint = hpccg.Checkpoint(folder / "state.h5", restart=True)
        simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005, checkpoint=checkpoint)
        simulation.observe(Interrupter(stop_at), 5)
        simulation.run(10)
        simulation.run(20)

    with pytest.raises(hpccg.Stopped):
        script(20)
    script(None)
    assert shown() == {"run": [50, 100], "run, steps 10 to 30": [25, 50, 75, 100]}


def test_the_fitted_and_the_held_out_stretch_are_one_task(comm, shown):
    simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005)
    state = hpccg.State(simulation, hpccg.IdentityMapping(), steps=40, every=10, temperature=1.0)
    sites = state.outline()
    state.scope.reach = 2.0
    state.plan()
    state.plan_targets([kind() for kind in USUAL], sites)
    state.sample(0.5, True, seed=1)
    assert shown() == {"run": [25, 50, 75, 100]}
