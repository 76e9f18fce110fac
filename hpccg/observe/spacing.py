"""The time between the frames that an observer takes, which may be of several runs and have rounded times."""

from typing import Any

from hpccg.errors import InputError
from hpccg.system.system import System

UNEVEN = 0.1  # the share of the interval by which a gap may differ from it
SINGLE_PRECISION = 2.0**-23  # the largest relative distance between two such numbers
VAGUE = 0.02  # the share of the time covered that its rounding may be
_CURE = "Give `dt`, the time step of the run that wrote them. In a case it is `coarsen.dynamics.dt`."


class Spacing:
    """Keeps in an observer's `sums` the `interval` of its frames, from the whole time that they cover.

    The observer itself counts them in `sums["seen"]`.
    """

    def __init__(self, sums: dict[str, Any], dt: float | None, observer: str) -> None:
        self._sums, self._dt, self._observer = sums, dt, observer

    @property
    def seen_in_run(self) -> int:
        return self._sums["seen"] - self._sums.get("seen_before_run", 0)

    def is_new_run(self, frame: System) -> bool:
        """Whether this frame is of another run than the one before it."""
        return self._sums["seen"] > 0 and frame.unmapped.run != self._sums.get("run", frame.unmapped.run)

    def note(self, frame: System) -> None:
        """Take the frame that is about to be counted."""
        sums = self._sums
        time = frame.time if self._dt is None else frame.step * self._dt
        if self.is_new_run(frame):
            sums["earlier_runs"], sums["seen_before_run"] = sums.get("covered", [0.0, 0]), sums["seen"]
        if self.seen_in_run:
            span, gaps = sums.get("earlier_runs", [0.0, 0])
            if gaps or self.seen_in_run > 1:
                self._require_even(frame.step, time)
            elif time <= sums["start"]:
                raise InputError(f"{self._observer}: the frames carry too coarse times, or no times. {_CURE}")
            sums["covered"] = [span + time - sums["start"], gaps + self.seen_in_run]
            sums["interval"] = sums["covered"][0] / sums["covered"][1]
            if "last_step" in sums:
                sums["steps_apart"] = frame.step - sums["last_step"]
        else:
            sums["start"] = time
        sums.update(run=frame.unmapped.run, last_step=frame.step, last_time=time)

    def _require_even(self, step: int, time: float) -> None:
        """Where the times are too coarse to show the spacing, the steps do."""
        sums, interval = self._sums, self._sums["interval"]
        gap = time - sums.get("last_time", sums["start"] + (self.seen_in_run - 1) * interval)
        rounding = 2 * SINGLE_PRECISION * abs(time)
        steps = step - sums.get("last_step", step)
        if rounding > UNEVEN * interval and steps != sums.get("steps_apart", steps):
            raise self._uneven(step, f"{steps} steps", sums["steps_apart"])
        if abs(gap - interval) > UNEVEN * interval + rounding:
            raise self._uneven(step, f"{gap:g}", interval)
        if abs(gap - interval) > UNEVEN * interval:
            sums["rounding"] = max(sums.get("rounding", 0.0), abs(gap - interval))

    def _uneven(self, step: int, gap: str, usual: float) -> InputError:
        return InputError(
            f"{self._observer}: the frame at step {step} comes {gap} after the one before, not {usual:g}. "
            "Time correlations need evenly spaced frames: choose such a stretch with `start` and `stop`."
        )

    def require_interval(self) -> None:
        """Refuse to give times that the frames do not determine."""
        sums = self._sums
        if "interval" not in sums:
            raise InputError(
                f"{self._observer}: no two frames are of one run, since their steps and times do not go on. "
                "Give a trajectory whose frames have them."
            )
        if sums.get("rounding", 0.0) > VAGUE * sums["interval"] * sums["seen"]:
            raise InputError(f"{self._observer}: the frames' times are rounded too coarsely to use. {_CURE}")
