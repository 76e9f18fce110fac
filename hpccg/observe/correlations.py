"""Time correlations, and the transport coefficients that follow from them."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import stream_key, uniforms
from hpccg.errors import InputError, SimulationError, one_of, positive, suggest, whole
from hpccg.forces.base import Force
from hpccg.forces.known import KnownForces
from hpccg.observe.base import Accumulator, add_to_blocks, jackknife
from hpccg.observe.correlators import SQUARED_CHANGE, Fourier, MultipleTau, Sums
from hpccg.observe.spacing import Spacing
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import OwnRows, sort_rows, take
from hpccg.system.limits import require_memory
from hpccg.system.system import System
from hpccg.system.units import units_named

METHODS: dict[str, Any] = {"fft": Fourier, "multiple-tau": MultipleTau}
# The later and the earlier column. None stands for the squared change.
QUANTITIES: dict[str, list[tuple[str, Any]]] = {
    "vacf": [("velocity", "velocity")],
    "fvcf": [("force", "velocity"), ("velocity", "force")],
    "ffcf": [("force", "force")],
    "msd": [("position", None)],
}


def running_integral(values: NDArray, time: NDArray) -> NDArray:
    return np.append(0.0, np.cumsum(0.5 * (values[1:] + values[:-1]) * np.diff(time)))


class TimeCorrelation(Accumulator):
    """Each row's history stays on one rank, chosen by its id, wherever its particle goes.

    The history starts anew with each of a trajectory's separate runs.
    """

    def __init__(self, lags: int, method: str, dt: float | None, products: Sequence[tuple[int, int]]) -> None:
        self._lags, self._method = whole("lags", lags, 2), one_of("method", method, METHODS)
        self._dt, self._products = None if dt is None else positive("dt", dt), np.array(products)
        self._rows: Columns | None = None
        self._comm: Comm | None = None
        self._settled = True

    def settings(self) -> dict[str, Any]:
        return {"lags": self._lags, "method": self._method, "dt": self._dt}

    def _correlator(self) -> Fourier | MultipleTau:
        return METHODS[self._method](self._lags, self._products, len(self.sums["members"]))

    @property
    def _spacing(self) -> Spacing:
        return Spacing(self.sums, self._dt, type(self).__name__)

    def _unfinished(self) -> NDArray | None:
        """The sample of what has come since the last whole stretch. Collective."""
        assert self._rows is not None
        found = self._correlator().unfinished(self._rows["history"], self._rows["group"], self._spacing.seen_in_run)
        return None if found is None else self._as_sample(found)

    def _add(self, frame: System, ids: NDArray, group: NDArray, values: NDArray) -> None:
        """Take rows that `sort_rows` has dealt out by id."""
        sums, correlator, spacing = self.sums, self._correlator(), self._spacing
        if self._rows is not None and spacing.is_new_run(frame) and (rest := self._unfinished()) is not None:
            add_to_blocks(sums, rest)
        spacing.note(frame)
        if self._rows is None:
            shape = (len(ids), *correlator.history_shape, *values.shape[1:])
            require_memory(frame.comm, 8 * math.prod(shape), 'Use fewer lags or particles, or method = "multiple-tau".')
            self._rows = {"id": ids, "group": group, "history": np.zeros(shape)}
        if frame.comm.any(not np.array_equal(ids, self._rows["id"])):
            raise InputError(f"step {frame.step}: time correlations need the same particles in every frame")
        found = correlator.add(self._rows["history"], self._rows["group"], spacing.seen_in_run, values)
        if found:
            add_to_blocks(sums, self._as_sample(found))
        sums["seen"] += 1
        self._settled = False

    def _meet(self, comm: Comm) -> None:
        """Deal out rows from a checkpoint to these ranks."""
        if self._comm is None and self._rows is not None:
            self._rows = sort_rows(comm, self._rows, "id")
        self._comm = comm

    def _as_sample(self, found: Sums) -> NDArray:
        assert self._comm
        sums, origins = self._comm.sum(found[0]), found[1]
        return np.concatenate([sums, self.sums["members"][:, None, None] * origins], axis=1)

    def _settle(self) -> None:
        """Sum what has come since the last whole stretch, and leave the history as it is. Collective."""
        if not self._settled and self._rows is not None:
            self.sums["unfinished"], self._settled = self._unfinished(), True

    def pause(self) -> None:
        self._settle()

    def finish(self) -> None:
        self._settle()
        self._rows = None

    def state(self) -> dict[str, Any]:
        self._settle()
        return self.sums | {"rows": self._rows and OwnRows(self._rows)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        rows = self.sums.pop("rows")
        self._rows = rows and rows.columns

    @property
    def time(self) -> NDArray:
        """The lags, as times, that the frames so far have reached."""
        if self.sums.get("seen", 0) < 2:
            raise SimulationError(
                f"the {type(self).__name__} has seen fewer than two frames. Observe it in a run or a trajectory first."
            )
        self._spacing.require_interval()
        self._settle()
        reached = sum(part[..., -1, :].reshape(-1, part.shape[-1]).sum(axis=0) for part in self._parts()) > 0
        return self._correlator().lags[reached] * self.sums["interval"]

    def blocks(self) -> tuple[int, float]:
        """The number of blocks of time behind the errors, and the duration of each."""
        count = max(self.sums["frames"] // self.sums["block_length"], 1) if "frames" in self.sums else 1
        return count, self.sums["seen"] * self.sums["interval"] / count

    def _parts(self) -> list[NDArray]:
        return [self.sums[name] for name in ("blocks", "unfinished") if self.sums.get(name) is not None]

    def _estimate(self, group: int, function: Callable[[NDArray], Any]) -> tuple[Any, Any]:
        """A function of the group's mean products, with its error."""
        count, sums = len(self.time), copy.deepcopy(self.sums)
        if self.sums["unfinished"] is not None:
            add_to_blocks(sums, self.sums["unfinished"])
        return jackknife(sums, lambda mean: function(mean[group, :-1, :count] / mean[group, -1, :count]))

    def _plateau(self, values: NDArray, until: float | None) -> float:
        """The mean of their running integral, over the second half of the lags."""
        time = self.time
        return self._slope(running_integral(running_integral(values, time), time), until)

    def _slope(self, values: NDArray, until: float | None) -> float:
        time = self.time
        end = time[-1] if until is None else min(max(positive("until", until), time[1]), time[-1])
        half, last = np.searchsorted(time, np.array([0.5, 1.0]) * end * (1 + 1e-9), side="right") - 1
        return (values[last] - values[half]) / (time[last] - time[half])


class Correlations(TimeCorrelation):
    """Time correlations of each type of particle or site. Memory does not grow with the number of frames.

    The quantities are "vacf", <v(t) v(0)>; "fvcf", <f(t) v(0)>; "ffcf", <f(t) f(0)>, each for one component; and "msd",
    the mean squared displacement in all. After a call of `observe` by hand, the first use of the results is collective.

    Args:
        lags: the longest lag, in frames.
        method: "fft" gives every lag. "multiple-tau" gives lags whose spacing doubles, and suits very long ones.
        most: follow only about so many of each type.
        dt: the time step, for files whose frames have steps but no times.
    """

    def __init__(
        self,
        lags: int,
        quantities: Sequence[str] = ("vacf", "msd"),
        *,
        method: str = "fft",
        most: int | None = None,
        dt: float | None = None,
    ) -> None:
        self._quantities = [one_of("quantities", name, QUANTITIES) for name in quantities]
        if not quantities:
            raise InputError(f"quantities is empty. Choose from: {', '.join(QUANTITIES)}.")
        self._pairs = [pair for name in self._quantities for pair in QUANTITIES[name]]
        self._columns = sorted({name for pair in self._pairs for name in pair if name})
        index = {name: k for k, name in enumerate(self._columns)}
        super().__init__(lags, method, dt, [(index[a], index[b] if b else SQUARED_CHANGE) for a, b in self._pairs])
        self.needed_columns = [name for name in self._columns if name != "position"]
        self._most = None if most is None else whole("most", most)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"quantities": self._quantities, "most": self._most}

    def _followed(self, frame: System) -> Columns:
        particles = frame.particles
        for name in set(self._columns) - set(particles):
            raise InputError(f"step {frame.step}: the frame has no {name}, which the time correlations need")
        rows = {name: particles[name] for name in ("id", "type", *self._columns)}
        if "position" in rows and "image" in particles:
            rows["position"] = rows["position"] + particles["image"] @ frame.box.cell
        if "shares" not in self.sums:
            self.sums["shares"] = (self._most or frame.size) / np.maximum(frame.type_counts(), 1)
        if self.sums["shares"].min() < 1:
            rows = take(rows, uniforms(stream_key(0, "followed"), rows["id"])[:, 0] < self.sums["shares"][rows["type"]])
        return sort_rows(frame.comm, rows, "id")

    def observe(self, frame: System) -> None:
        self._meet(frame.comm)
        rows, sums = self._followed(frame), self.sums
        if "seen" not in sums:
            members = frame.comm.sum(np.bincount(rows["type"], minlength=len(frame.types)))
            sums.update(seen=0, members=members, types=frame.types, dimensions=frame.box.dimensions)
        counted = "image" in frame.particles and (frame.images_known or frame.is_live)
        if "position" in rows and not counted and self._rows and len(self._rows["id"]) == len(rows["id"]):
            rows["position"] = self._rows["last"] + frame.box.nearest_image(rows["position"] - self._rows["last"])
        self._add(frame, rows["id"], rows["type"], np.stack([rows[name] for name in self._columns], axis=1))
        if "position" in rows and self._rows:
            self._rows["last"] = rows["position"]

    def estimate(self, quantity: str, name: str | None, function: Callable[[NDArray], Any]) -> tuple[Any, Any]:
        """Any function of a quantity's curve for the type `name`, and its standard error by the jackknife."""
        first = self._pairs.index(QUANTITIES[one_of("the quantity", quantity, self._quantities)][0])
        types = self.sums["types"] if len(self.time) else []
        if (name is not None or len(types) > 1) and str(name) not in types:
            raise InputError(f"Correlations: there is no type {name!r}. {suggest(name, types)}")

        def curve(products: NDArray) -> NDArray:
            # <f(t) v(0)> is odd in t, so taking both orders halves its noise and makes it 0 at t = 0.
            values = 0.5 * (products[first] - products[first + 1]) if quantity == "fvcf" else products[first]
            return values if quantity == "msd" else values / self.sums["dimensions"]

        return self._estimate(0 if name is None else types.index(str(name)), lambda products: function(curve(products)))

    def result(self, quantity: str, name: str | None = None) -> tuple[NDArray, NDArray]:
        """A quantity at each `time` for the type `name`, and its standard error. With one type, leave that out."""
        return self.estimate(quantity, name, lambda values: values)

    def diffusion(
        self, name: str | None = None, source: str = "msd", until: float | None = None
    ) -> tuple[float, float]:
        """The diffusion coefficient from the "msd" or the "vacf", and its standard error.

        It is the mean from half the time `until` to that time, which by default is the longest lag.
        """
        if one_of("source", source, ("msd", "vacf")) == "vacf":
            return self.estimate("vacf", name, lambda values: self._plateau(values, until))
        return self.estimate("msd", name, lambda values: self._einstein(values, until))

    def diffusion_change(self, name: str | None, until: float) -> tuple[float, float]:
        """The diffusion up to `until`, less that up to half of it, with its standard error. On a plateau it is 0."""
        return self.estimate("msd", name, lambda msd: self._einstein(msd, until) - self._einstein(msd, until / 2))

    def _einstein(self, msd: NDArray, until: float | None) -> float:
        return self._slope(msd, until) / (2 * self.sums["dimensions"])


class StressCorrelation(TimeCorrelation):
    """The autocorrelation of the off-diagonal pressure, and the viscosity of Green and Kubo.

    With pair friction it takes the form of Ernst and Brito, Europhys. Lett. 73, 183 (2006), which has no noise in it.

    Args:
        forces: to find the virial with, for frames that do not come straight from a simulation.

    The other arguments are those of `Correlations`.
    """

    needed_columns = ("velocity",)

    def __init__(
        self, lags: int, *, method: str = "fft", forces: Sequence[Force] | None = None, dt: float | None = None
    ) -> None:
        super().__init__(lags, method, dt, [(0, 0)])
        self._known = None if forces is None else KnownForces(forces)

    def known_forces(self) -> Sequence[Force]:
        return self._known.forces if self._known else ()

    def _correlator(self) -> Fourier | MultipleTau:
        self._products = np.array([(0, int("instant" in self.sums))])
        return super()._correlator()

    def _virial(self, frame: System) -> NDArray:
        if self._known:
            return self._known.on(frame.copy(["charge", *frame.term_types])).measure()[1]
        if frame.thermo is None:
            raise InputError("StressCorrelation needs the virial, which files and sites lack. Give it `forces`.")
        return frame.thermo().virial

    def observe(self, frame: System) -> None:
        self._meet(frame.comm)
        if "velocity" not in frame.particles:
            raise InputError(f"step {frame.step}: the frame has no velocity, which the stress needs")
        v, box, sums = frame.particles["velocity"], frame.box, self.sums
        kinetic = frame.comm.sum((frame.require_masses() * v.T) @ v) * frame.units.energy_per_mv2
        shear = (kinetic + self._virial(frame))[np.triu_indices(box.dimensions, 1)] / box.volume
        if not sums:
            sums.update(seen=0, members=np.array([len(shear)]), units=frame.units.name)
        rows = int(frame.comm.rank == 0)
        if frame.field and frame.field.has_friction:
            drag, instant = (each[np.triu_indices(box.dimensions, 1)] / box.volume for each in frame.field.drag(v))
            shear, sums["instant"] = np.array([shear + drag, shear - drag]), sums.get("instant", 0.0) + instant.mean()
        self._add(frame, np.ones(rows, np.int64), np.zeros(rows, np.int32), np.tile(shear, (rows, 1, 1)))
        # Constraints and frozen particles take degrees of freedom away, and so does the total momentum.
        freedoms = box.dimensions * frame.size if frame.freedoms is None else frame.freedoms.sum()
        kt = kinetic.trace() / (freedoms - box.dimensions)
        sums["kt_per_volume"] = sums.get("kt_per_volume", 0.0) + kt / box.volume

    def result(self) -> tuple[NDArray, NDArray]:
        """<P_xy(t) P_xy(0)> at each `time`, in units of pressure squared, and its standard error."""
        return self._estimate(
            0, lambda products: products[0] * units_named(self.sums["units"]).pressure_per_density ** 2
        )

    def _green_kubo(self, products: NDArray, until: float | None) -> float:
        integral = self._plateau(products[0], until) * self.sums["seen"] / self.sums["kt_per_volume"]
        return integral + self.sums.get("instant", 0.0) / self.sums["seen"]

    def viscosity(self, until: float | None = None) -> tuple[float, float]:
        """In energy x time / volume, with its standard error. `until` is as for `Correlations.diffusion`."""
        return self._estimate(0, lambda products: self._green_kubo(products, until))

    def viscosity_change(self, until: float) -> tuple[float, float]:
        """The viscosity up to `until`, less that up to half of it, with its standard error. On a plateau it is 0."""
        return self._estimate(
            0, lambda products: self._green_kubo(products, until) - self._green_kubo(products, until / 2)
        )
