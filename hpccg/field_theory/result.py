"""What the chains of a field theory have found, and whether it means anything."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.field_theory import chains
from hpccg.field_theory.action import Action

SIGN_ERRORS, FEWEST_SAMPLES, MOST_SHELLS = 5.0, 100.0, 100
STEEPEST_NEEDED, TAIL_START, NEGATIVE_RDF = 3.0, 0.02, 0.01


@dataclass(frozen=True)
class FieldResult:
    """Each estimate is a value with its standard error, or None if there is a `problem`.

    Attributes:
        problem: why the numbers would mean nothing, or None.
        sign: the mean phase of the weight, which is 1 for complex Langevin.
        effective_samples: the independent samples of positive weight that the run is worth.
        fields: 1 if the transform of the potential has one sign, and 2 if it has both.
        number, density, log_partition: <N>, that over the volume, and from Monte Carlo ln Ξ or ln Z.
        k, structure_factor, r, rdf: on shells of the grid.
        gaussian: the `density` and `log_partition` of the Gaussian approximation, which needs no sampling.
        checks: the acceptance; or the imaginary part of N, and the power with which large drifts become rare.
    """

    problem: str | None
    sign: tuple[float, float]
    effective_samples: float
    fields: int
    number: tuple[float, float] | None
    density: tuple[float, float] | None
    log_partition: tuple[float, float] | None
    k: NDArray
    structure_factor: tuple[NDArray, NDArray] | None
    r: NDArray
    rdf: tuple[NDArray, NDArray] | None
    gaussian: dict[str, float]
    checks: dict[str, float]


class Shells:
    """The points of a grid with the same length, or where those are many, with nearly the same."""

    def __init__(self, lengths: NDArray, low: float, high: float) -> None:
        self._kept = ((lengths >= low) & (lengths <= high * (1 + 1e-9))).ravel()
        kept = lengths.ravel()[self._kept]
        for steps in (1e9, MOST_SHELLS):
            labels, self._shell = np.unique(np.rint(kept * steps / high), return_inverse=True)
            if len(labels) <= MOST_SHELLS:
                break
        self.at = self.mean(lengths)

    def mean(self, values: NDArray) -> NDArray:
        return np.bincount(self._shell, values.ravel()[self._kept]) / np.bincount(self._shell)


def shells_of(action: Action) -> tuple[Shells, Shells]:
    """Of k and of r."""
    grid = action.grid
    return Shells(grid.k, 1e-300, np.pi * min(grid.shape / grid.lengths)), Shells(grid.r, 0.0, grid.lengths.min() / 2)


def condensed(action: Action, columns: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """The sums of this rank's chains, with the pairs averaged over shells."""
    (waves, distances), grid, count = shells_of(action), action.grid, len(columns["id"])
    pairs = columns["pairs"].reshape(count, *grid.shape) * (1 - 1 / action.count if action.count else 1)
    return {name: columns[name] for name in ("id", "sums", "drifts")} | {
        "waves": np.reshape([waves.mean(each) for each in pairs], (count, len(waves.at))),
        "pairs": np.reshape([distances.mean(np.fft.fftn(each).real) for each in pairs], (count, len(distances.at))),
    }


def _jackknife(rows: Mapping[str, NDArray], function: Callable[..., Any], *names: str) -> tuple[Any, Any]:
    totals, count = [rows[name].sum(axis=0) for name in names], len(rows["id"])
    others = [
        function(*(total - rows[name][k] for total, name in zip(totals, names, strict=True))) for k in range(count)
    ]
    return function(*totals), np.std(others, axis=0) * np.sqrt(count - 1)


def _tail_power(drifts: NDArray) -> float:
    """p, if the share of the time with a drift above u falls as u to the -p: Nagata, Nishimura and Shimasaki, Phys.
    Rev. D 94, 114515 (2016). It is read from the octaves that the rarest drifts reach."""
    above = np.append(np.cumsum(drifts[::-1])[::-1] / drifts.sum(), 0.0)
    first = int(np.argmax(above < TAIL_START))
    return float(np.log2(above[first:].sum() / above[first + 1 :].sum())) if above[first + 1 :].any() else np.inf


def _samples(sums: NDArray) -> float:
    """Independent ones, from how the chains' means scatter beside the samples."""
    count, means = sums[:, chains.SAMPLES].sum(), sums[:, chains.SIZE] / sums[:, chains.SAMPLES]
    variance, scatter = sums[:, chains.SQUARE].sum() / count - means.mean() ** 2, means.var(ddof=1) / len(means)
    return float(min(count, variance / scatter) if scatter > 1e-24 else count)


def _problem(sign: tuple[float, float], samples: float, checks: dict[str, float]) -> str | None:
    if not np.isfinite([*sign, samples]).all():
        return "the field ran away. Attraction makes the grand canonical integral diverge: give a `count`."
    if sign[0] < SIGN_ERRORS * sign[1]:
        return (
            f"the sign problem has won: the mean sign is {sign[0]:.2g} ± {sign[1]:.2g}. "
            'Take a smaller box, or method = "complex-langevin".'
        )
    if checks.get("tail_power", np.inf) < STEEPEST_NEEDED:
        return (
            f"complex Langevin is not valid here: large drifts fall off only as the power {checks['tail_power']:.2g}, "
            "so it may settle on a wrong answer. The coupling is too strong for so low a density."
        )
    if abs(checks.get("imaginary_number", 0.0)) > SIGN_ERRORS * checks.get("imaginary_number_error", 0.0) + 1e-6:
        return "complex Langevin has not settled: the number of particles is not real. Take more `steps`."
    if samples < FEWEST_SAMPLES:
        return f"the run is worth only {samples:.0f} independent samples. Take more `steps`, or complex Langevin."
    return None


@np.errstate(all="ignore")
def result_of(action: Action, rows: Mapping[str, NDArray], is_langevin: bool) -> FieldResult:
    """From the `condensed` sums of all chains. The errors come from leaving out each in turn."""

    def ratio(top: int, bottom: int = chains.WEIGHT) -> tuple[float, float]:
        value, error = _jackknife(rows, lambda sums: sums[top] / sums[bottom], "sums")
        return float(value), float(error)

    sign, number = ratio(chains.WEIGHT, chains.WEIGHT if is_langevin else chains.SAMPLES), ratio(chains.NUMBER)
    samples, (drawn, error) = _samples(rows["sums"]) * sign[0] ** 2, ratio(chains.DRAWN, chains.SAMPLES)
    if is_langevin:
        checks = dict(zip(("imaginary_number", "imaginary_number_error"), ratio(chains.IMAGINARY), strict=True))
        checks["tail_power"] = _tail_power(rows["drifts"].sum(axis=0))
    else:
        checks = {"acceptance": ratio(chains.ACCEPTED, chains.SAMPLES)[0]}
    problem, (waves, distances), volume = _problem(sign, samples, checks), shells_of(action), action.grid.volume
    estimates: dict[str, Any] = {
        "number": number,
        "density": (number[0] / volume, number[1] / volume),
        "log_partition": (action.log_partition + np.log(drawn), error / drawn) if drawn > SIGN_ERRORS * error else None,
        "structure_factor": _jackknife(rows, lambda sums, own: 1 + own / sums[chains.NUMBER], "sums", "waves"),
        "rdf": _jackknife(
            rows, lambda sums, own: own * sums[chains.WEIGHT] / sums[chains.NUMBER] ** 2, "sums", "pairs"
        ),
    }
    gaussian = {"density": action.density, "log_partition": action.log_partition}
    if not problem and (estimates["rdf"][0] < -SIGN_ERRORS * estimates["rdf"][1] - NEGATIVE_RDF).any():
        problem = "the RDF is negative, so the sampler has settled on a wrong answer. The coupling is too strong."
    if problem:
        estimates = dict.fromkeys(estimates)
    return FieldResult(
        problem, sign, samples, action.fields, k=waves.at, r=distances.at, gaussian=gaussian, checks=checks, **estimates
    )
