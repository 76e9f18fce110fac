"""The TIP4P styles of LAMMPS leave the fourth site implicit. A case has it as a massless particle."""

import math

import numpy as np

from hpccg.interop.lammps.importing.bonded import Entry
from hpccg.interop.lammps.importing.pair_coefficients import Water
from hpccg.interop.lammps.importing.shake import equilibrium
from hpccg.interop.lammps.importing.translation import Translation
from hpccg.interop.lammps.reading.commands import Unsupported
from hpccg.parallel.comm import Columns


def massless_sites(translation: Translation, water: Water, entries: dict[str, dict[int, Entry]]) -> Columns:
    """The columns of the sites, whose ids follow those of the atoms. They take the oxygens' charges."""
    atoms, types = translation.atoms, translation.types["atom"]
    if translation.system_keys["special"]["coulomb"][0]:
        raise Unsupported("its sites need a Coulomb weight of 0 between bonded atoms, in `special_bonds`")
    oxygens = np.flatnonzero(types.origin_of_each() == water.oxygen)
    parents = atoms["id"][oxygens, None] + np.arange(3)
    half_angle = 0.5 * math.radians(equilibrium(entries, "angle", water.angle))
    share = water.distance / (math.cos(half_angle) * equilibrium(entries, "bond", water.bond))

    sites = {name: values[oxygens] for name, values in atoms.items()}
    sites["id"] = atoms["id"][-1] + 1 + np.arange(len(oxygens))
    sites["type"] = np.full(len(oxygens), types.add("M"))
    sites["mass"], sites["velocity"] = np.zeros(len(oxygens)), np.zeros((len(oxygens), 3))
    arms = atoms["position"][translation.rows_of(parents[:, 1:])] - sites["position"][:, None]
    arms = translation.system.box.nearest_image(arms.reshape(-1, 3)).reshape(arms.shape)
    sites["position"] += share * arms.mean(axis=1)
    atoms["charge"][oxygens] = 0.0

    translation.site_type = types.names[-1]
    translation.system_keys["massless"] = "massless.txt"
    translation.files["massless.txt"] = "".join(
        f"average {site} {o} {h1} {h2} : {1 - share!r} {share / 2!r} {share / 2!r}\n"
        for site, (o, h1, h2) in zip(sites["id"].tolist(), parents.tolist(), strict=True)
    )
    excluded = np.column_stack([np.zeros(parents.size, np.int64), parents.ravel(), np.repeat(sites["id"], 3)])
    translation.extra_terms["exclusions"] = ["1"], excluded
    return sites
