"""The values that a field is held to, which may change in time."""

import bisect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.fields.equations import expand
from hpccg.dynamics.fields.shapes import Shapes
from hpccg.errors import InputError, not_negative

Values = Sequence[float | Sequence[float]]


class Targets:
    def __init__(
        self,
        name: str,
        values: Any,
        times: Sequence[float] | None,
        shapes: Shapes,
        checked: Callable[[str, float], float],
    ) -> None:
        self._name, self._shapes, self._is_temperature = name, shapes, name.startswith("temperature")
        self._times = [0.0] if times is None else [not_negative("times", time) for time in times]
        if not self._times or (np.diff(self._times) <= 0).any():
            raise InputError(f"times must increase, but they are {self._times}")
        rows = [values] if times is None else values
        if len(rows) != len(self._times) or any(np.isscalar(row) or len(row) != shapes.size for row in rows):
            each = "" if times is None else f"a row for each of the {len(times)} times, with "
            raise InputError(f"{name} must have {each}a number for each of the {shapes.size} points")
        self._values = np.array(
            [[checked(f"{name}: that of {shapes.label(k)}", value) for k, value in enumerate(row)] for row in rows]
        )

    def bind(self, nodes: NDArray, scale: float) -> None:
        self._all = scale * self._shapes.weights_for(self._values)
        self._weights = np.ascontiguousarray(self._all[:, nodes])
        for weights in self._all if self._is_temperature and self._shapes.shape == "cubic" else ():
            lowest = (self._monomials(weights) @ np.vander(np.linspace(0, 1, 17), 4, increasing=True).T).min(axis=1)
            if lowest.min() <= 0:
                raise InputError(
                    "the cubic spline through the temperatures falls below 0 after "
                    f"{self._shapes.node_label(int(lowest.argmin()))}. "
                    'Add points there, or use the shape "cosine".'
                )

    def _monomials(self, weights: NDArray) -> NDArray:
        field = np.empty((len(self._shapes.nodes), 4))
        expand(self._shapes.nodes, self._shapes.coefficients, np.ascontiguousarray(weights), field)
        return field

    def _interpolated(self, rows: NDArray, time: float) -> NDArray:
        after = bisect.bisect(self._times, time)
        if after in (0, len(self._times)):
            return rows[max(after - 1, 0)]
        share = (time - self._times[after - 1]) / (self._times[after] - self._times[after - 1])
        return rows[after - 1] + share * (rows[after] - rows[after - 1])

    def at(self, time: float) -> NDArray:
        """The weights of the shape functions of this rank's nodes."""
        return self._interpolated(self._weights, time)

    def by_element(self, time: float) -> NDArray:
        return self._monomials(self._interpolated(self._all, time))

    def final_mean(self) -> float:
        return float(self._values[-1].mean())

    def settings(self) -> dict[str, Any]:
        return {"times": self._times, "values": self._values.tolist()}
