"""Whether a stretch of the fine run is precise enough to fit a model to."""

from collections.abc import Sequence

import numpy as np

from hpccg.targets.statistics import correlation_factor
from hpccg.targets.stretch import Stretch
from hpccg.targets.target import Target

# The noise of the noisiest value, over its tolerance. A fit takes that noise over, and no longer check can remove it.
ALLOWED_NOISE = 0.4


def _shortfall(target: Target, stretch: Stretch) -> float:
    comparisons = target.compare(stretch, None)
    variances = [np.nan_to_num(each.fine.variance).max() / (each.scale or 1.0) ** 2 for each in comparisons]
    factor = correlation_factor([each.fine for each in comparisons])
    return factor * float(max(variances, default=0.0)) / (ALLOWED_NOISE * target.tolerance) ** 2


def shortfalls(targets: Sequence[Target], stretch: Stretch) -> dict[str, float]:
    """By the title of each target for which it is too short, how many times as long it should be. Collective."""
    aimed = [target for target in targets if target.guides_the_fit and stretch.sums(target.name)]
    found = {target.title: _shortfall(target, stretch) for target in aimed}
    return {title: factor for title, factor in found.items() if factor > 1}
