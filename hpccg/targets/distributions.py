"""The targets that are histograms: the RDFs, and the distributions of bonds, angles and dihedrals."""

import copy
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.model.tables import coordinate_of, label_of
from hpccg.observe.base import Observer
from hpccg.observe.structure import RDF, TermHistogram
from hpccg.observe.surroundings import Surroundings
from hpccg.system.bond_graph import distinct_bonds, implied_terms, set_terms_by_sequence
from hpccg.system.system import System
from hpccg.system.topology import ATOMS_IN_TERM
from hpccg.targets.finding import Comparison, Finding
from hpccg.targets.given import overlaps
from hpccg.targets.statistics import Estimate
from hpccg.targets.stretch import Scope, Stretch
from hpccg.targets.target import Target

RDF_BINS = 80
FEWEST_PAIRS, AMPLE_PAIRS = 100, 10_000  # in a bin of an RDF: below the first it is only noise
BINS_PER_GIVEN = 4  # of the model's histogram, in one bin of a distribution from a file
BINS_PER_PEAK = 10  # of a bonded distribution, in a width of one over its highest density
WIDEST_DEGREES = 24


def governed_families(sites: System) -> list[str]:
    """The families of bonded terms that the sites have. The bonds between virtual sites are rigid, and do not count."""
    if "half_bond" in sites.particles:
        return []
    return [family for family in sites.term_types if family in ATOMS_IN_TERM and sites.count_terms(family)]


def longest_bond(sites: System) -> float:
    """Collective."""
    lengths = np.linalg.norm(Surroundings(0.0, ["bonds"]).find(sites).bond_vectors(), axis=1)
    return sites.comm.max(float(lengths.max(initial=0.0)))


class UnbondedRDF(RDF):
    """With the `weights` of 1-2, 1-3 and 1-4 neighbours in place of the frames' own: those with 0 are not counted."""

    def __init__(self, cutoff: float, bins: int, weights: list[float]) -> None:
        super().__init__(cutoff, bins, exclusions=True)
        self._weights = weights

    def observe(self, frame: System) -> None:
        view = copy.copy(frame)
        view.special = {"lj": self._weights, "coulomb": self._weights}
        super().observe(view)


class RadialDistributions(Target):
    """g(r) of each pair of site types, without the pairs that share a bonded term or feel no pair force."""

    name, title, tolerance = "rdf", "RDF", 0.03
    needs_every_frame = guides_the_fit = True

    def plan(self, sites: System, scope: Scope) -> dict[str, Any]:
        governed = [bool(sites.count_terms(family)) for family in ("bonds", "angles", "dihedrals")]
        weights = [float(weight > 0 and not term) for weight, term in zip(sites.special["lj"], governed, strict=True)]
        widths = [each.width for (family, _), each in scope.given.items() if family == "pairs"]
        if not widths:
            return {"cutoff": scope.reach, "bins": RDF_BINS, "weights": weights}
        width = min(widths) / BINS_PER_GIVEN
        bins = math.floor(scope.reach / width + 1e-6)
        return {"cutoff": bins * width, "bins": bins, "weights": weights}

    def observer(self, plan: dict[str, Any]) -> Observer:
        return UnbondedRDF(**plan)

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        runs: list[Any] = [run.observers.get(self.name) for run in (fine, model) if run and run.sums(self.name)]
        if not runs:
            return []
        found = []
        for pair in itertools.combinations_with_replacement(runs[0].sums["types"], 2):
            is_known = ("pairs", pair) in fine.scope.given or fine.sums(self.name)
            if is_known and runs[0].ideal_counts(*pair).any():
                found.append(self._compare_pair(pair, fine, model, runs[0]))
        return found

    def _compare_pair(self, pair: tuple[str, str], fine: Stretch, model: Stretch | None, rdf: RDF) -> Comparison:
        given, place = fine.scope.given.get(("pairs", pair)), tuple(map(rdf.sums["types"].index, pair))
        edges = rdf.edges[:: max(rdf.bins // RDF_BINS, 1)]
        if given:
            edges = given.edges_within(rdf.cutoff, rdf.cutoff / RDF_BINS)
        power = given.power if given else fine.scope.dimensions
        shares = overlaps(rdf.edges, edges, power)
        means = shares / shares.sum(axis=1, keepdims=True)
        if given and pair[0] == pair[1]:
            means = means * _as_in_a_large_box(fine.scope, pair[0])
        sampled = [run for run in (None if given else fine, model) if run]
        ideal = np.array(
            [(shares / shares.sum(axis=0).clip(1e-300)) @ run.sums(self.name)["ideal"][place] for run in sampled]
        )
        g = np.array([means @ run.observers[self.name].result(*pair)[0] for run in sampled])  # type: ignore[attr-defined]
        first = _first_sampled_bin(ideal, g) if sampled else 0
        estimates = [
            Estimate.from_blocks(run.sums(self.name), lambda sample: means[first:] @ sample[place]).at_least(
                1 / counts[first:]
            )
            for run, counts in zip(sampled, ideal, strict=True)
        ]
        if given:
            estimates.insert(0, given.estimate(edges[first:]))
        r, length = 0.5 * (edges[1:] + edges[:-1])[first:], fine.scope.units.length
        found = Comparison(
            label_of("pairs", pair), estimates[0], estimates[1] if model else None, "", 1.0, r, "r", length
        )
        if "bonds" in fine.scope.families and fine.plans[self.name]["weights"][0]:
            found.caveat = "the job was begun by an earlier release, whose RDFs count the bonded pairs too"
            found.is_biased = True
        return found

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        found: dict[str, Any] = {"rdf_error": None, "rdf_error_at": None, "rdf": {}}
        for curve in finding.curves if finding else ():
            pair = curve.label.removeprefix("pair ")
            found["rdf"][pair] = curve.columns()
            if curve.coarse and curve.coarse_error and curve.x:
                gaps = np.abs(np.subtract(curve.coarse, curve.fine))
                k = gaps.argmax()
                if gaps[k] >= (found["rdf_error"] or 0.0):
                    noise = math.hypot(curve.fine_error[k], curve.coarse_error[k])
                    found |= {"rdf_error": gaps[k], "rdf_error_at": {"pair": pair, "r": curve.x[k], "noise": noise}}
        return found


def _as_in_a_large_box(scope: Scope, name: str) -> float:
    """The factor from an RDF over N (N - 1) pairs to one over N², which is what a file of a larger system has.

    A liquid has room for as many neighbours in a small box as in a large one, so the first is too high by 1 / N.
    """
    return 1 - 1 / max(scope.counts[name], 2)


def _first_sampled_bin(ideal: NDArray, g: NDArray) -> int:
    """The innermost bins hold too few pairs to say anything, unless sites crowd into them. Both are by run and bin."""
    fewest = ideal.min(axis=0)
    enough = max(min(FEWEST_PAIRS, fewest.max() / 4), min(AMPLE_PAIRS, fewest.max() / 100))
    is_crowded = ((g * ideal).max(axis=0) >= max(FEWEST_PAIRS, enough)) & (g.max(axis=0) > 1)
    return int(np.argmax((fewest >= enough) | is_crowded))


class TermDistribution(TermHistogram):
    """Of the frames' own terms of a family; or if they have none, of all those that their bonds make."""

    def __init__(self, family: str, cutoff: float, bins: int) -> None:
        super().__init__(family, cutoff, bins)
        self._names: list[str] | None = None

    def name(self) -> str:
        return f"distribution of {self._family}"

    def observe(self, frame: System) -> None:
        family = self._family
        if self._names is None:  # the lists keep the terms of the first frame, so only that one needs them
            if not frame.count_terms(family):
                frame = frame.copy(["bonds"])
                bonds = distinct_bonds(frame, frame.terms("bonds")[:, 1:])
                set_terms_by_sequence(frame, family, implied_terms(frame, bonds, family))
            self._names = frame.term_types[family]
            self.sums["members"] = frame.comm.sum(np.bincount(frame.terms(family)[:, 0], minlength=len(self._names)))
        view = copy.copy(frame)
        view.term_types = frame.term_types | {family: self._names}
        super().observe(view)


class _BondedDistributions(Target):
    """The probability density of each type of term, whether the model has a potential for it or not."""

    tolerance = 0.05  # of the fine system's highest density
    least_drift = 4.0  # the slow turning of a few stiff chains may look like a smaller one
    guides_the_fit = True
    span, bins = 360.0, 180

    def plan(self, sites: System, scope: Scope) -> dict[str, Any] | None:
        families = governed_families(sites)
        if self.name not in families:
            if "bonds" not in families or self.name == "impropers":
                return None
            bonds = distinct_bonds(sites, sites.terms("bonds")[:, 1:])
            if not sites.comm.any(len(implied_terms(sites, bonds, self.name))):
                return None
        is_given = any(family == self.name for family, _ in scope.given)
        return {"cutoff": self._span(sites), "bins": self.bins * (2 * BINS_PER_GIVEN if is_given else 1)}

    def _span(self, sites: System) -> float:
        return self.span

    def observer(self, plan: dict[str, Any]) -> Observer:
        return TermDistribution(self.name, **plan)

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        sampled = [run.sums(self.name) for run in (fine, model) if run and run.sums(self.name)]
        found = []
        for k, name in enumerate(sampled[0]["types"] if sampled else ()):
            is_known = (self.name, name) in fine.scope.given or fine.sums(self.name)
            if is_known and any(sums["blocks"][:, k].any() for sums in sampled):
                found.append(self._compare_type(k, name, fine, model))
        return found

    def _compare_type(self, k: int, name: str, fine: Stretch, model: Stretch | None) -> Comparison:
        plan, given = fine.plans[self.name], fine.scope.given.get((self.name, name))
        narrow = np.linspace(0.0, plan["cutoff"], plan["bins"] + 1)
        # The bins follow from the fine system's peak alone, and never from the difference.
        peak = (
            given.values.max()
            if given
            else (fine.sums(self.name)["blocks"].sum(axis=0)[k] / fine.sums(self.name)["frames"]).max()
        )
        width = 1 / (BINS_PER_PEAK * peak) if peak else narrow[1]
        if self.name != "bonds":
            width = min(width, WIDEST_DEGREES)
        if given:
            edges = given.edges_within(plan["cutoff"], width, pad=True)
        else:
            merged = max(
                n for n in range(1, plan["bins"]) if plan["bins"] % n == 0 and (n == 1 or n * narrow[1] <= width)
            )
            edges = narrow[::merged]
        means = overlaps(narrow, edges, 1) / np.diff(edges)[:, None]

        def estimates(used: slice) -> list[Estimate]:
            found = [given.estimate(edges[used.start : used.stop + 1])] if given else []
            for sums in (run.sums(self.name) for run in (None if given else fine, model) if run):
                members = sums["members"][k] if "members" in sums else 1
                one_count = 1 / (max(members, 1) * sums["frames"] * np.diff(edges)[used])
                found.append(Estimate.from_blocks(sums, lambda sample: means[used] @ sample[k]).at_least(one_count))
            return found

        seen = np.flatnonzero(sum(each.value for each in estimates(slice(0, len(means)))))
        used = slice(max(seen[0] - 1, 0), min(seen[-1] + 2, len(means)))
        own, *other = estimates(used)
        x, (x_name, x_unit) = 0.5 * (edges[1:] + edges[:-1])[used], coordinate_of(self.name, fine.scope.units)
        scale = float(own.value.max()) or 1.0
        return Comparison(
            label_of(self.name, name), own, other[0] if other else None, f"1/{x_unit}", scale, x, x_name, x_unit
        )

    def advice(self, finding: Finding, scope: Scope) -> str:
        return "" if self.name in scope.families else advice_to_add(self.name, scope)

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        if not finding or not finding.curves:
            return {"terms": {}}
        return {"terms": {self.name: {curve.label.partition(" ")[2]: curve.columns() for curve in finding.curves}}}


def advice_to_add(family: str, scope: Scope) -> str:
    """For sites that have no terms of this family, which is "angles" or "dihedrals"."""
    setting = f"`coarsen.mapping.{family} = true`"
    if scope.mapping.get("kind") in ("groups", "auto", "votca"):
        return f"The model has no term for the {family}. Set {setting}."
    return f'The model has no term for the {family}. Map with `coarsen.mapping.kind = "groups"`, and set {setting}.'


class Bonds(_BondedDistributions):
    name, title, bins = "bonds", "bond distribution", 240

    def _span(self, sites: System) -> float:
        return float(f"{2 * longest_bond(sites):.2g}")


class Angles(_BondedDistributions):
    name, title, span = "angles", "angle distribution", 180.0


class Dihedrals(_BondedDistributions):
    name, title = "dihedrals", "dihedral distribution"


class Impropers(_BondedDistributions):
    name, title, bins = "impropers", "improper distribution", 360
