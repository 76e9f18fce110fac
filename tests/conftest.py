"""One suite, run alone and under mpiexec. Tests marked `serial` run only alone."""

import logging
import os
import sys

import numpy as np
import pytest
from hypothesis import settings

from hpccg.compiled import random
from hpccg.forces import pme
from hpccg.parallel import comm as communicator
from hpccg.parallel import fft
from hpccg.parallel.launch import world
from hpccg.parallel.messages import log

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def use_other_noise(offset):
    """Give every stream of noise, and every seeded generator of the tests, another seed than it asks for."""
    stream_key, default_rng = random.stream_key, np.random.default_rng
    for module in [module for name, module in sys.modules.items() if name.startswith("hpccg")]:
        if getattr(module, "stream_key", None) is stream_key:
            module.stream_key = lambda seed, purpose: stream_key(seed + 1000 * offset, purpose)

    def other_rng(seed=None):
        return default_rng([offset, *np.ravel(seed)] if isinstance(seed, int | list | tuple) else seed)

    np.random.default_rng = other_rng


if os.environ.get("HPCCG_TEST_SEED"):  # to find the tests that pass by the luck of their path
    use_other_noise(int(os.environ["HPCCG_TEST_SEED"]))

if world().size == 4:  # so that the whole suite also takes the ways that are meant for many ranks
    communicator.FEW_RANKS = fft.FEW_RANKS = 2
    pme.SMALL_MESH = 0


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if world().rank:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A failure on one rank would leave the others waiting, so it ends the job."""
    report = yield
    if report.failed and world().size > 1:
        print(f"\n{item.nodeid} failed on rank {world().rank}:\n{report.longreprtext}", file=sys.stderr, flush=True)
        world().mpi.Abort(1)
    return report


@pytest.fixture(autouse=True)
def _no_drawing(request, monkeypatch):
    """A report's figures take longer than most jobs of the tests, and rank 0 draws them while the others wait."""
    if world().size > 1 or not any(map(request.node.get_closest_marker, ("draws", "long"))):
        monkeypatch.setattr("hpccg.coarsen.figures._png", lambda panels: b"")


@pytest.fixture
def comm():
    return world()


@pytest.fixture
def folder(comm, tmp_path_factory):
    """A temporary folder that all ranks share."""
    yield comm.on_root(lambda: tmp_path_factory.mktemp("test"))
    comm.barrier()


@pytest.fixture
def messages(comm):
    """A function that gives every rank the notes and warnings so far."""
    lines = []
    handler, level = logging.Handler(), log.level
    handler.emit = lambda record: lines.append(record.getMessage())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    yield lambda: comm.broadcast("\n".join(lines))
    log.removeHandler(handler)
    log.setLevel(level)
