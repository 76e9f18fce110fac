import numpy as np
import pytest

import hpccg
from hpccg.io import hdf5

from support.systems import ALONE, liquid, lj, melt

GROUP = "particles/trajectory"


def write_run(comm, path, units="lj", **options):
    system = hpccg.build_lattice("fcc", 3, 0.8, units=units, comm=comm)
    system.set_masses({"1": 2.0})
    system.draw_velocities(1.0 if units == "lj" else 500.0)
    simulation = hpccg.Simulation(system, [lj()], dt=0.005)
    simulation.observe(hpccg.TrajectoryWriter(path, **options), every=20)
    simulation.run(100)
    return system


def stored(path, name):
    with hdf5.open_file(path) as file:
        return file[f"{GROUP}/{name}"][()]


def test_a_short_file_is_not_much_larger_than_its_numbers(comm, folder):
    simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005)
    simulation.observe(hpccg.TrajectoryWriter(folder / "run.h5md"), every=1)
    simulation.run(1)
    assert (folder / "run.h5md").stat().st_size < 250_000  # two frames of 256 particles are 43 kB


@pytest.mark.parametrize("through_rank_0", ["", "1"])
def test_frames_are_in_order_of_id_from_step_0_through_either_hdf5(comm, folder, monkeypatch, through_rank_0):
    monkeypatch.setenv("HPCCG_SERIAL_HDF5", through_rank_0)
    system = write_run(comm, folder / "run.h5md")
    last = system.gather("position", "image", "velocity", "force")
    for name in ("position", "image", "velocity", "force"):
        assert stored(folder / "run.h5md", f"{name}/step").tolist() == [0, 20, 40, 60, 80, 100]
        np.testing.assert_allclose(stored(folder / "run.h5md", f"{name}/time"), np.arange(6) / 10, rtol=1e-15)
    position, image, velocity, force = (stored(folder / "run.h5md", f"{name}/value")[-1] for name in list(last)[1:])
    assert ((position >= 0) & (position <= system.box.lengths)).all()
    np.testing.assert_allclose(
        position + image @ system.box.cell, last["position"] + last["image"] @ system.box.cell, atol=1e-14
    )
    np.testing.assert_array_equal([velocity, force], [last["velocity"], last["force"]])


@pytest.mark.serial
@pytest.mark.parametrize("units", ["lj", "real"])
def test_mdanalysis_opens_the_trajectory(folder, units):
    h5md = pytest.importorskip("MDAnalysis.coordinates.H5MD")
    system = write_run(ALONE, folder / "run.h5md", units)
    with h5md.H5MDReader(str(folder / "run.h5md"), convert_units=units == "real") as reader:
        frame = reader[-1]
        assert len(reader) == 6
        np.testing.assert_allclose(frame.dimensions, [*system.box.lengths, 90, 90, 90], rtol=1e-6)
        for name, found, factor in (("velocity", frame.velocities, 1000), ("force", frame.forces, 4.184)):
            np.testing.assert_allclose(found, system.gather(name)[name] * (factor if units == "real" else 1), rtol=1e-6)


def test_less_can_be_asked_for_and_earlier_frames_are_not_overwritten(comm, folder):
    write_run(comm, folder / "run.h5md", columns=["force"], precision="single")
    assert stored(folder / "run.h5md", "force/value").dtype == np.float32
    assert "velocity" not in hpccg.read(folder / "run.h5md", frame=-1, comm=comm).particles
    with pytest.raises(hpccg.InputError, match="holds earlier results"):
        write_run(comm, folder / "run.h5md")


def foreign_file(comm, path, frame, edges_in_time, length=1.0, energy=1.0, units=("Angstrom", "kcal mol-1 Angstrom-1")):
    """One frame as another program would store it: no ids, and a group with another name."""
    columns = frame.gather("position", "force")

    def write():
        with hdf5.open_file(path, "w") as file:
            elements = {"position": columns["position"] * length, "force": columns["force"] * energy / length}
            elements |= {"box/edges": frame.box.cell * length} if edges_in_time else {}
            for (name, values), unit in zip(elements.items(), (*units, units[0]), strict=False):
                file[f"particles/all/{name}/value"], file[f"particles/all/{name}/step"] = values[None], [5]
                file[f"particles/all/{name}/value"].attrs["unit"] = unit
            if not edges_in_time:
                file["particles/all/box/edges"] = frame.box.lengths * length

    comm.on_root(write)
    return path


def test_a_frame_gives_the_same_model_whatever_its_box_storage_and_units(comm, folder):
    simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005)
    simulation.run(200)
    files = [
        foreign_file(comm, folder / "fixed.h5", simulation.system, False),
        foreign_file(comm, folder / "timed.h5", simulation.system, True),
        foreign_file(comm, folder / "nm.h5", simulation.system, True, 0.1, 4.184, ("nm", "kJ mol-1 nm-1")),
    ]
    results = []
    for file in files:
        trajectory, mapping = hpccg.Trajectory(file, comm=comm), hpccg.GroupMapping(2, weights=[1, 2])
        rdf, fit = (
            trajectory.observe(each, mapping=mapping) for each in (hpccg.RDF(3.0), hpccg.ForceMatching(2.5, 0.25))
        )
        trajectory.run()
        results.append(np.concatenate([rdf.result()[0], fit.solve(300.0).pairs["1", "1"].force]))
    assert results[0].any()
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-7, atol=1e-9)


def test_start_stop_and_stride_pick_frames_and_a_system_gives_them_its_bonds(comm, folder):
    write_run(comm, folder / "run.h5md")
    assert [frame.step for frame in hpccg.Trajectory(folder / "run.h5md", start=1, stop=5, stride=2, comm=comm)] == [
        20,
        60,
    ]
    with pytest.raises(hpccg.InputError, match="holds 6 frames"):
        list(hpccg.Trajectory(folder / "run.h5md", start=6, comm=comm))
    with pytest.raises(hpccg.InputError, match="108 particles at step 0, but the system has 240"):
        list(hpccg.Trajectory(folder / "run.h5md", system=melt(comm)))
    assert next(iter(hpccg.Trajectory(folder / "run.h5md", system=melt(comm, 27, 4)))).count_terms("bonds") == 81
