"""The thermostat or the barostat that a fix holds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from hpccg.interop.importing.setup import Table
from hpccg.interop.lammps.importing.translation import Translation
from hpccg.interop.lammps.reading.commands import Unsupported, is_yes, keywords, number
from hpccg.interop.lammps.reading.deck import Fix

NOSE_HOOVER_FIXES = ("nvt", "npt", "nph")
MOST_STEPS_BETWEEN_MOVES = 20
MOVES_PER_RELAXATION = 100  # a solid answers ten times as fast as the liquid that the barostat expects
_TILTS = ("xy", "xz", "yz")
_PRESSURE_KEYWORDS = dict.fromkeys(("iso", "aniso", "tri", "x", "y", "z", *_TILTS), 3) | {"couple": 1, "dilate": 1}
_NOSE_HOOVER_KEYWORDS = {
    **_PRESSURE_KEYWORDS,
    **dict.fromkeys(("tchain", "pchain", "tloop", "ploop", "mtk", "nreset", "drag", "ptemp", "flip"), 1),
    **{"temp": 3, "fixedpoint": 3},
}
_COUPLINGS = {("xyz",): "isotropic", ("xy", "z"): "semi-isotropic", ("x", "y", "z"): "anisotropic"}


class Ramp(NamedTuple):
    start: float
    stop: float

    def at(self, share: float) -> float:
        return self.start + share * (self.stop - self.start)


@dataclass
class Thermostat:
    """`tau_factors` lengthen the time of Langevin's friction, by LAMMPS's number of the type."""

    fix: Fix
    kind: str
    temperature: Ramp
    tau: float
    options: Table = field(default_factory=dict)
    tau_factors: dict[int, float] = field(default_factory=dict)


@dataclass
class Barostat:
    """It has a pressure for each group of axes."""

    fix: Fix
    pressures: list[Ramp]
    options: Table

    def table(self, share: float) -> Table:
        pressures = [ramp.at(share) for ramp in self.pressures]
        return {"pressure": pressures[0] if len(set(pressures)) == 1 else pressures} | self.options


def _positive(word: str) -> float:
    if number(word) <= 0:
        raise Unsupported(f"expected a number above 0, but found {word}")
    return number(word)


def _langevin(translation: Translation, fix: Fix) -> Thermostat:
    start, stop, damp = map(number, fix.arguments[:3])
    thermostat = Thermostat(fix, "langevin", Ramp(start, stop), damp * translation.scale.time)
    words = list(fix.arguments[4:])
    while "scale" in words[:-2]:  # the one keyword that may be repeated
        k = words.index("scale")
        thermostat.tau_factors |= dict.fromkeys(translation.type_range("atom", words[k + 1]), number(words[k + 2]))
        del words[k : k + 3]
    found = keywords(tuple(words), dict.fromkeys(("zero", "tally", "gjf", "angmom", "omega"), 1))
    for keyword in ("angmom", "omega"):
        if found.get(keyword, ("no",)) != ("no",):
            raise Unsupported(f"its keyword `{keyword}` is not supported")
    if is_yes(found.get("zero", ("no",))[0]):
        translation.notes.leave_out(fix.command.place, "fix langevin zero", "the centre of mass will diffuse")
    if found.get("gjf", ("no",)) != ("no",):
        translation.notes.replace(fix.command.place, "fix langevin gjf", "the integrator of Bussi and Parrinello")
    return thermostat


def thermostat_of(translation: Translation, fix: Fix, dt: float) -> Thermostat | None:
    time, notes, command = translation.scale.time, translation.notes, fix.command
    if fix.style in NOSE_HOOVER_FIXES:
        found = keywords(fix.arguments, _NOSE_HOOVER_KEYWORDS)
        if "temp" not in found:
            return None
        if number(found.get("drag", ("0",))[0]):
            notes.leave_out(command.place, f"{command.title} drag")
        start, stop, damp = map(number, found["temp"])
        options = {"chain": round(number(found["tchain"][0]))} if "tchain" in found else {}
        return Thermostat(fix, "nose-hoover", Ramp(start, stop), damp * time, options)
    if fix.style in ("langevin", "temp/berendsen", "temp/csvr", "temp/csld", "temp/rescale") and len(fix.arguments) < 3:
        raise Unsupported("it lacks some of its arguments")
    if fix.style == "langevin":
        return _langevin(translation, fix)
    if fix.style in ("temp/berendsen", "temp/csvr", "temp/csld"):
        start, stop, damp = map(number, fix.arguments[:3])
        if fix.style == "temp/berendsen":
            notes.replace(command.place, command.title, "Bussi's thermostat, which adds the right fluctuations")
        return Thermostat(fix, "langevin" if fix.style == "temp/csld" else "bussi", Ramp(start, stop), damp * time)
    if fix.style == "temp/rescale" and len(fix.arguments) == 5:
        every, start, stop, _, fraction = map(number, fix.arguments)
        notes.replace(command.place, command.title, "Bussi's thermostat, which relaxes at the same rate")
        return Thermostat(fix, "bussi", Ramp(start, stop), every * dt / (fraction or 1.0))
    if fix.style == "temp/rescale":
        raise Unsupported("expected `N Tstart Tstop window fraction`")
    return None


def _groups(found: dict[str, tuple[str, ...]], axes: str) -> dict[str, tuple[str, ...]]:
    """The start, the stop and the time of each group of axes that is scaled as one."""
    by_axis: dict[str, tuple[str, ...]] = {}
    coupled = ""
    for keyword, words in found.items():
        if keyword in ("iso", "aniso", "tri"):
            by_axis |= dict.fromkeys(axes, words)
            coupled = axes if keyword == "iso" else ""
        elif keyword in ("x", "y", "z"):
            by_axis[keyword] = words
        elif keyword == "couple":
            coupled = "".join(axis for axis in axes if axis in words[0])
    if not by_axis or not set(coupled) <= by_axis.keys():
        raise Unsupported("it needs a pressure for each axis that it scales")
    groups = {coupled if axis in coupled else axis: words for axis, words in by_axis.items()}
    return dict(sorted(groups.items()))


def _coupling(found: dict[str, tuple[str, ...]], groups: tuple[str, ...], axes: str) -> str | list[str]:
    tilts = [found[name] for name in _TILTS if name in found]
    if any(number(word) for words in tilts for word in words[:2]):
        raise Unsupported("a shear stress is not supported")
    if "tri" in found or tilts:
        if groups != tuple(axes) or ("tri" not in found and len(tilts) < len(axes) * (len(axes) - 1) // 2):
            raise Unsupported("the tilts can only move all together, and with every axis. Use `tri`")
        return "triclinic"
    if groups == (axes,):
        return "isotropic"
    return _COUPLINGS.get(groups, list(groups)) if len(axes) == 3 else list(groups)


def barostat_of(translation: Translation, fix: Fix, dt: float) -> Barostat | None:
    if fix.style not in ("npt", "nph", "press/berendsen"):
        return None
    known = _PRESSURE_KEYWORDS | {"modulus": 1} if fix.style == "press/berendsen" else _NOSE_HOOVER_KEYWORDS
    found, scale = keywords(fix.arguments, known), translation.scale
    if found.get("dilate", ("all",)) != ("all",):
        raise Unsupported("its keyword `dilate` is not supported: all atoms are scaled with the box")
    if any(letter in "sm" for letter in "".join(translation.snapshot.boundary)):
        raise Unsupported("the pressure of a shrink-wrapped box is not supported. Use the boundary f")
    axes = "xyz"[: translation.settings.dimension]
    groups = _groups(found, axes)
    pressures = [Ramp(*(scale.pressure * number(word) for word in words[:2])) for words in groups.values()]
    tau = scale.time * max(_positive(words[2]) for words in groups.values())
    options: Table = {"tau": tau}
    if (coupling := _coupling(found, tuple(groups), axes)) != "isotropic":
        options["coupling"] = coupling
    if "modulus" in found:
        options["compressibility"] = 1 / (scale.pressure * _positive(found["modulus"][0]))
    if (every := max(round(tau / dt / MOVES_PER_RELAXATION), 1)) < MOST_STEPS_BETWEEN_MOVES:
        options["every"] = every
    reason = "its barostat by stochastic cell rescaling, which gives the isobaric ensemble"
    translation.notes.replace(fix.command.place, fix.command.title, reason)
    return Barostat(fix, pressures, options)
