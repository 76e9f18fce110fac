"""Whether a stretch of the fine run is precise enough to fit a model to."""

from collections.abc import Sequence

import numpy as np

from hpccg.targets.statistics import correlation_factor
from hpccg.targets.stretch import Stretch
from hpccg.targets.target import Target

# The noise of the noisiest value, over its tolerance. A fit takes that noise over, and no longer check can remove it.
CURVE_NOISE, SCALAR_NOISE = 0.4, 0.5


def _is_noisy(target: Target, stretch: Stretch) -> bool:
    comparisons = target.compare(stretch, None)
    factor = correlation_factor([each.fine for each in comparisons])
    for each in comparisons:
        scale = each.fine.value if each.scale is None else each.scale
        with np.errstate(all="ignore"):
            noise = np.sqrt(factor * each.fine.variance) / np.abs(scale)
        allowed = SCALAR_NOISE if len(noise) == 1 else CURVE_NOISE
        if (noise > allowed * target.tolerance).any():
            return True
    return False


def noisy_targets(targets: Sequence[Target], stretch: Stretch) -> list[str]:
    """The titles of the targets that a fit aims at, and that this stretch gives too roughly. Collective."""
    aimed = [target for target in targets if target.guides_the_fit and stretch.sums(target.name)]
    return [target.title or target.name for target in aimed if _is_noisy(target, stretch)]
