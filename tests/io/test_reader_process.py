"""The process that reads XTC, DCD, PDB, TPR and GSD files for rank 0."""

import signal
import warnings

import numpy as np
import psutil
import pytest

import hpccg

pytestmark = pytest.mark.serial

FRAMES, PARTICLES = 6, 8000  # a frame is more than a pipe holds, so the reader cannot run ahead and finish


@pytest.fixture
def dcd(folder):
    import MDAnalysis

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        universe = MDAnalysis.Universe.empty(PARTICLES, trajectory=True)
        universe.dimensions = [20, 20, 20, 90, 90, 90]
        with MDAnalysis.Writer(str(folder / "run.dcd"), PARTICLES) as writer:
            for k in range(FRAMES):
                universe.atoms.positions = np.full((PARTICLES, 3), k)
                writer.write(universe.atoms)
    return folder / "run.dcd"


def signal_the_reader(*numbers):
    (reader,) = (each for each in psutil.Process().children() if "library_worker" in " ".join(each.cmdline()))
    for number in numbers:
        reader.send_signal(number)


class Signaller(hpccg.Accumulator):
    """Keeps the frames that it saw. The reader is signalled at the first, and this process at the fourth."""

    def observe(self, frame):
        index = int(frame.particles["position"][0, 0])
        self.sums["seen"] = [*self.sums.get("seen", []), index]
        if index == 0:
            signal_the_reader(signal.SIGUSR1, signal.SIGTERM)
        if index == 3:
            signal.raise_signal(signal.SIGUSR1)


def test_a_signal_to_every_process_stops_the_job_and_a_restart_takes_every_frame(folder, dcd):
    def run():
        frames = hpccg.Trajectory(dcd, checkpoint=hpccg.Checkpoint(folder / "state.h5", restart=True))
        observer = frames.observe(Signaller(), 1)
        frames.run()
        return observer.sums["seen"]

    with pytest.raises(hpccg.Stopped) as stopped:
        run()
    assert stopped.value.code == 75
    assert run() == list(range(FRAMES))


def test_a_killed_reader_is_not_taken_for_the_end_of_the_file(dcd):
    frames = iter(hpccg.Trajectory(dcd))
    next(frames)
    signal_the_reader(signal.SIGKILL)
    with pytest.raises(hpccg.SimulationError, match="reads .*run.dcd was killed by signal 9"):
        list(frames)


def test_a_damaged_frame_of_a_dcd_is_not_taken_for_its_end(dcd):
    content, frame_bytes = bytearray(dcd.read_bytes()), 56 + 3 * (4 * PARTICLES + 8)
    length_of_x = len(content) - 3 * frame_bytes + 56  # the record's own, after that of the cell
    content[length_of_x : length_of_x + 4] = bytes(4)
    dcd.write_bytes(content)
    with pytest.raises(hpccg.InputError, match="run.dcd cannot be read as DCD after 3 frames"):
        list(hpccg.Trajectory(dcd))
