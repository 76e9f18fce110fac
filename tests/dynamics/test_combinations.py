"""Parts that are drawn from the registry go together. `HPCCG_ALL_PAIRS=1` runs every pair in place of the draws."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

import hpccg
from hpccg.dynamics.combining import SLOTS, THERMOSTATS, refusal_of
from hpccg.dynamics.flows import FLOWS, Flow
from hpccg.dynamics.step import integrator
from hpccg.dynamics.thermostats import Thermostat

from support import parts
from support.data import ROOT
from support.restarts import assert_same_however_run
from support.systems import ALONE, path_of

EVERY_PAIR = parts.all_pairs() if os.environ.get("HPCCG_ALL_PAIRS") else []
DRAWN = [parts.drawn_with(name) for name in parts.NAMES]
HARDEST = ("path-integral", "constraints", "barostat", "shear", "frozen", "reflect", "massless sites")


def kinds_below(base):
    for kind in base.__subclasses__():
        if "kind" in vars(kind) and kind.__module__.startswith("hpccg."):
            yield kind.kind
        yield from kinds_below(kind)


@pytest.mark.serial
def test_every_part_is_in_the_registry_and_has_a_sample():
    assert set(kinds_below(Thermostat)) == set(THERMOSTATS) and set(kinds_below(Flow)) == set(FLOWS)
    assert set(parts.SAMPLES) == set(parts.NAMES)
    for name in parts.NAMES:
        assert name in parts.simulation_with([name], ALONE)._parts().names()


@pytest.mark.serial
def test_the_table_of_what_combines_is_current():
    done = subprocess.run([sys.executable, ROOT / "tools" / "combining.py", "--check"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.serial
def test_what_the_table_refuses_is_refused_with_its_reason():
    for pair in itertools.combinations(parts.NAMES, 2):
        if refusal := refusal_of(*pair):
            with pytest.raises(hpccg.InputError) as caught:
                parts.simulation_with(parts.with_heat(pair), ALONE).run(1)
            assert refusal.reason in str(caught.value)


@pytest.mark.parametrize("names", EVERY_PAIR or [*DRAWN, HARDEST], ids=" + ".join)
def test_parts_take_the_same_path_on_any_ranks_and_after_a_restart(comm, folder, names):
    def script(ranks, checkpoint, interrupter):
        simulation = parts.simulation_with(names, ranks, checkpoint=checkpoint)
        simulation.observe(interrupter, 17)
        simulation.run(32)
        system, thermo = simulation.system, simulation.thermo()
        path = path_of(system)
        path[:, 3] += system.box.slide * system.gather("image")["image"][:, 1]  # whichever image the lists last chose
        return np.append(path, [*system.box.cell.flat, thermo.total, thermo.pressure])

    assert_same_however_run(comm, folder, script, [17], 1e-7)


def counted_freedoms(names):
    """Of all molecules, and the number of them that the resting centre of mass takes."""
    moving = parts.MOLECULES - (parts.is_frozen_molecule().sum() if "frozen" in names else 0)
    held = {"constraints": 2, "gyration": 1}
    total = moving * (9 - sum(held.get(name, 0) for name in names))
    if "frozen" in names or set(SLOTS[0]) & set(names) - {"bussi", "nose-hoover"}:
        return total, 0
    return total, 2 if {"closed box", "reflect"} & set(names) else 3


class KineticByAxis(hpccg.Accumulator):
    def observe(self, frame):
        self.sums.setdefault("mv2", []).append(frame.particles["mass"] @ frame.particles["velocity"] ** 2)


@pytest.mark.serial
@pytest.mark.long
@pytest.mark.parametrize("names", EVERY_PAIR or DRAWN[: len(SLOTS[0])], ids=" + ".join)
def test_parts_reach_the_set_temperature_with_the_right_degrees_of_freedom(names):
    simulation = parts.simulation_with(names, ALONE)
    if "gle" in names:  # the paper's "verlet" has an error of first order in dt, which here would be 10%
        simulation.thermostat = hpccg.GLE(parts.TEMPERATURE, parts.KERNEL)
    system, start = simulation.system, simulation.system.box
    simulation.run(1)
    fractions = path_of(system)[:, :3] @ system.box.inverse
    simulation.run(300)
    total, resting = counted_freedoms(names)
    has_flow = bool(set(FLOWS) & set(names))
    if not has_flow and "path-integral" not in names:
        assert simulation.thermo().temperature == pytest.approx(2 * system.kinetic_energy() / (total - resting))
    kinetic = simulation.observe(KineticByAxis(), 5)
    simulation.run(1200)
    across = np.array(kinetic.sums["mv2"])[:, 1 if has_flow else 0 :]
    blocks = across.mean(axis=1).reshape(20, -1).mean(axis=1) / ((total - resting) / 3)
    error = blocks.std(ddof=1) / np.sqrt(len(blocks))
    # The 2% are for the errors of the time step, and for the order that a flow gives to the molecules.
    assert blocks.mean() == pytest.approx(parts.TEMPERATURE, abs=0.02 + 4.5 * error) and error < 0.03
    if "frozen" in names and system.box is start:
        still = system.gather("type")["type"] == system.types.index("W")
        np.testing.assert_allclose((path_of(system)[:, :3] @ start.inverse)[still], fractions[still], atol=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize(
    "names", [(), ("langevin",), ("nose-hoover", "constraints"), ("bussi", "barostat", "shear", "frozen")], ids=str
)
def test_the_fused_kernel_does_what_its_stages_do(monkeypatch, names):
    def run():
        simulation = parts.simulation_with(names, ALONE)
        simulation.run(40)
        return path_of(simulation.system), [stage.name for stage in simulation._prepare_integrator().stages]

    path, fused = run()
    monkeypatch.setattr(integrator, "fused", list)
    plain_path, plain = run()
    assert "kick and drift" in fused and "drift" not in fused and len(plain) == len(fused) + 1
    np.testing.assert_allclose(path, plain_path, rtol=0, atol=1e-10)
