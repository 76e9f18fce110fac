"""What cannot fit in memory is refused. All the ranks of a test are on one node."""

from types import SimpleNamespace

import pytest

import hpccg
from hpccg.parallel import memory
from hpccg.system.limits import most_particles, require_memory

NODE = 10**6  # bytes


@pytest.fixture
def cgroups(tmp_path, folder, comm, monkeypatch):
    """Puts the ranks on a small node. Gives a function that puts them in cgroups, with these limits by file."""

    def forget():
        memory.own_limits.cache_clear()
        memory.total_memory.cache_clear()

    def join(membership, limits):
        (tmp_path / "own").write_text(membership + "\n")
        with comm.together():
            for name, limit in limits.items() if comm.rank == 0 else ():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_text(f"{limit}\n")

    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=NODE))
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUPS", folder)
    forget()
    yield join
    forget()


def test_the_memory_of_a_node_counts_once(comm, cgroups):
    assert most_particles(comm) == NODE // 100
    with pytest.raises(hpccg.InputError, match="1.1e\\+04 particles, which cannot fit in memory"):
        hpccg.build_lattice("fcc", 14, 0.8)


@pytest.mark.parametrize(
    "membership, limits",
    [
        ("0::/job/step/task", {"job/memory.max": 40_000, "job/step/task/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": 40_000}),
        ("4:memory:/seen/from/the/host", {"memory/memory.limit_in_bytes": 40_000}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_limit_of_a_cgroup_is_heeded(comm, cgroups, membership, limits):
    cgroups(membership, limits)
    assert most_particles(comm) == 400


def test_limits_on_single_tasks_add_up(comm, cgroups):
    cgroups(f"0::/{comm.rank}", {f"{rank}/memory.max": 40_000 for rank in range(comm.size)})
    assert most_particles(comm) == 400 * comm.size


def test_arrays_that_fit_one_by_one_are_refused_if_they_do_not_fit_together(comm, cgroups):
    require_memory(comm, NODE // (2 * comm.size), "")
    with pytest.raises(hpccg.InputError, match="cannot fit in memory.*Take less."):
        require_memory(comm, NODE // comm.size + 1, "Take less.")
