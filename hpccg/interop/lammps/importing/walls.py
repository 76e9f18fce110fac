"""Walls, tethers, and the closed sides of the box."""

import numpy as np

from hpccg.interop.importing.notes import Place
from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.lammps.importing.translation import Translation
from hpccg.interop.lammps.reading.commands import Unsupported, is_yes, keywords, number
from hpccg.interop.lammps.reading.deck import Fix
from hpccg.interop.lammps.reading.vocabulary import WALL_FIXES
from hpccg.io.text import format_rows
from hpccg.system.box import Box

SIDES = ("xlo", "xhi", "ylo", "yhi", "zlo", "zhi")
_COLUMNS = {
    "wall/reflect": "",
    "wall/morse": "epsilon* alpha sigma cutoff",
    "wall/harmonic": "epsilon* unused cutoff",
}


def _side_of_box(box: Box, side: str) -> float:
    axis = "xyz".index(side[0])
    return float(box.origin[axis] + (box.lengths[axis] if side.endswith("hi") else 0.0))


def _is_at_side(box: Box, side: str, position: float) -> bool:
    return abs(position - _side_of_box(box, side)) <= 1e-10 * box.lengths.max()


def _move_side(translation: Translation, side: str, position: float) -> None:
    box = translation.system.box
    ends = {each: _side_of_box(box, each) for each in SIDES} | {side: position}
    low, high = np.array(list(ends.values())).reshape(3, 2).T
    translation.system.box = Box(high - low, low, box.tilt)


def _walls(translation: Translation, fix: Fix) -> dict[str, Table]:
    """The position and the coefficients of each wall of a fix, by its side."""
    columns = _COLUMNS.get(fix.style, "epsilon* sigma cutoff")
    found = keywords(fix.arguments, dict.fromkeys(SIDES, 1 + len(columns.split())) | {"units": 1, "pbc": 1})
    is_in_box_units = found.pop("units", ("lattice",)) == ("box",)
    if is_yes(found.pop("pbc", ("no",))[0]):
        raise Unsupported("a wall in a periodic direction is not supported. Set that boundary to f")
    walls = {}
    for side, (place, *words) in found.items():
        if translation.snapshot.boundary["xyz".index(side[0])] == "pp":
            raise Unsupported(f"the boundary at {side} is periodic")
        spacing = 1.0 if is_in_box_units else fix.geometry[f"{side[0]}lat"]
        position = fix.geometry[side] if place == "EDGE" else spacing * number(place)
        walls[side] = {"position": position} | translation.named_numbers(tuple(words), columns)
        walls[side].pop("unused", None)
    return walls


def reflecting_sides(translation: Translation, fix: Fix) -> dict[str, float]:
    if fix.members is not None:
        raise Unsupported("a reflecting wall must act on all atoms")
    return {side: wall["position"] for side, wall in _walls(translation, fix).items()}


def close_box(translation: Translation, script: Place, mirrors: dict[str, float], has_mesh: bool) -> None:
    """A case has fixed sides, and reflects at them. So those that LAMMPS shrinks or that lie behind a mirror move."""
    boundary, box = translation.snapshot.boundary[: translation.settings.dimension], translation.system.box
    if set(boundary) == {"pp"}:
        return
    translation.system_keys["boundary"] = " ".join("p" if letters == "pp" else "f" for letters in boundary)
    for side, letter in zip(SIDES, "".join(boundary), strict=False):
        if side in mirrors and not _is_at_side(box, side, mirrors[side]):
            if has_mesh:
                translation.notes.refuse(script, "fix wall/reflect", "with kspace, it must be at the EDGE of the box")
            _move_side(translation, side, mirrors[side])
            translation.notes.replace(script, f"boundary at {side}", "the box ends at the reflecting wall")
        elif side not in mirrors and letter in "sm":
            room = box.lengths.max() if side.endswith("hi") else -box.lengths.max()
            _move_side(translation, side, _side_of_box(box, side) + room)
            reason = "a fixed side, further out by the size of the box. The pressure is over that larger volume"
            translation.notes.replace(script, f"boundary {letter}", reason)


def add_walls(translation: Translation, fix: Fix) -> None:
    untouched = list(translation.types["atom"].in_use(~translation.members(fix)))
    if translation.site_type:
        untouched.append(translation.site_type)
    for side, wall in _walls(translation, fix).items():
        if _is_at_side(translation.system.box, side, wall["position"]):
            del wall["position"]
        force = ForceTable("wall", {"side": side, "style": WALL_FIXES[fix.style]} | wall)
        force.coefficients = {name: {"epsilon": 0.0} for name in untouched}
        translation.add_force("fixes", force)


def add_tethers(translation: Translation, fix: Fix) -> None:
    """`fix spring/self`, whose energy has a factor 1/2."""
    assert fix.anchors is not None
    strength, axes = 0.5 * translation.scale.energy * number(fix.arguments[0]), "".join(fix.arguments[1:]) or "xyz"
    if not set(axes) <= set("xyz"):
        raise Unsupported(f"its keyword `{axes}` is not supported")
    anchors = fix.anchors[np.isin(fix.anchors[:, 0], translation.atoms["id"])]
    stiffness = np.tile([strength if axis in axes else 0.0 for axis in "xyz"], (len(anchors), 1))
    rows = format_rows(anchors[:, 0].astype(np.int64), anchors[:, 1:], stiffness)
    name = "restraints.txt"
    if name not in translation.files:
        translation.add_force("fixes", ForceTable("position-restraint", {"file": name}))
    translation.files[name] = translation.files.get(name, "# id x y z kx ky kz\n") + rows
