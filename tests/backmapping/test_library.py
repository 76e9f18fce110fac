"""What a fine run keeps: the same on any ranks and across a restart, and never at the cost of the job."""

import json
import shutil

import numpy as np
import pytest

import hpccg
from hpccg.parallel.comm import Comm

from support.backmapping import chiral_mapping, chiral_run, library_in, saved_model
from support.restarts import Interrupter


def assert_alike(first, second, tolerance):
    assert first.system == second.system and first.run == second.run
    np.testing.assert_allclose(first.closest, second.closest, atol=tolerance)
    assert first.measured.frames == second.measured.frames
    assert first.measured.energy == pytest.approx(second.measured.energy, abs=tolerance)
    for one, other in zip(first.templates, second.templates, strict=True):
        np.testing.assert_allclose(one.samples, other.samples, atol=tolerance)
        np.testing.assert_equal((one.atoms, one.terms, one.count), (other.atoms, other.terms, other.count))


def test_the_library_is_the_same_on_any_rank_count(comm, folder):
    saved_model(chiral_run(comm), chiral_mapping(), folder / "spread", steps=400)
    comm.on_root(lambda: saved_model(chiral_run(Comm()), chiral_mapping(), folder / "alone", steps=400) and None)
    assert_alike(library_in(folder / "spread"), library_in(folder / "alone"), 1e-5)
    assert library_in(folder / "alone").templates[0].samples.shape == (16, 12, 3)


@pytest.mark.costly
def test_a_restart_keeps_the_same_library_while_old_frames_are_thinned_out(comm, folder, monkeypatch):
    monkeypatch.setattr("hpccg.backmapping.library.keeper.FEWEST_STEPS", 10)
    monkeypatch.setattr("hpccg.backmapping.library.keeper.MOST_POSITIONS", 1)

    def job(name, stop=None):
        checkpoint = hpccg.Checkpoint(folder / f"{name}.h5", 1000, restart=True)
        run = chiral_run(comm, checkpoint=checkpoint)
        run.observe(Interrupter(stop), 10)
        saved_model(run, chiral_mapping(), folder / name, steps=200, every=10)

    job("whole")
    with pytest.raises(hpccg.Stopped):
        job("parts", stop=120)
    job("parts")
    assert_alike(library_in(folder / "whole"), library_in(folder / "parts"), 0.0)
    assert len(library_in(folder / "whole").templates[0].samples) == 5 * 8  # steps 10, 50, 90, 130 and 170


class Own(hpccg.HarmonicBond):
    kind = "own"


@pytest.mark.parametrize("reason", ["virtual", "cannot name its fine force own", "frozen"])
def test_a_system_that_cannot_be_served_still_gets_its_model(comm, folder, reason):
    run, mapping = chiral_run(comm), chiral_mapping()
    if reason == "virtual":
        mapping = hpccg.MoleculeMapping(axis=[1, 4], virtual_sites=0.3)
    elif reason == "frozen":
        run.frozen = ["E"]
    else:
        run.forces[1] = Own({"1": {"k": 1000.0, "r0": 0.5}})
    sites = saved_model(run, mapping, folder / "model", steps=10, every=5)
    with pytest.raises(hpccg.InputError, match=f"has no library of fragments, since .*{reason}"):
        hpccg.backmap(folder / "model", sites, folder / "atoms")


@pytest.mark.serial
def test_a_library_survives_saving_and_its_faults_are_named(comm, folder):
    sites = saved_model(chiral_run(comm), chiral_mapping(), folder / "first", steps=10, every=5)
    hpccg.Model.load(folder / "first").save(folder / "model")
    assert_alike(library_in(folder / "first"), library_in(folder / "model"), 0.0)
    fine = folder / "model" / "fine"

    def refuses(words):
        hpccg.Model.load(folder / "model")
        with pytest.raises(hpccg.InputError, match=words):
            hpccg.backmap(folder / "model", sites, folder / "atoms")

    (fine / "fragments.npz").write_bytes((fine / "fragments.npz").read_bytes()[:500])
    refuses("is damaged or incomplete")
    (fine / "library.json").write_text(json.dumps({"format_version": 99}))
    refuses("written by a newer hpccg")
    shutil.rmtree(fine)
    refuses("earlier releases did not keep. Run `hpccg coarsen`")
