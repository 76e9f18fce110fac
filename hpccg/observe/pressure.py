"""The mean pressure of a run."""

import numpy as np

from hpccg.errors import InputError, SimulationError
from hpccg.observe.base import Accumulator, add_to_blocks, block_mean
from hpccg.system.system import System


class MeanPressure(Accumulator):
    """The mean pressure of a simulation."""

    def observe(self, frame: System) -> None:
        if frame.thermo is None:
            raise InputError("a MeanPressure needs a simulation. It cannot observe a file or mapped sites.")
        add_to_blocks(self.sums, np.array([frame.thermo().pressure]))

    def result(self) -> tuple[float, float]:
        """With its standard error from blocks of frames."""
        if not self.sums:
            raise SimulationError("the MeanPressure has seen no frames. Observe it in a run first.")
        mean, error = block_mean(self.sums)
        return float(mean[0]), float(error[0])
