"""The simple forecasts that need no period.

Here and in `cycle`, a round is a row of sums over its requests, of which the last is their number.
"""

import numpy as np

from policies.forecast.drift import LEADS
from policies.forecast.recent import Recent
from policies.model.substrate import Floats, Ints

SPANS: Ints = np.array([1, 2, 4, 8, 16, 32, 64, 128, 256, 1024])
# The rows of `trends`. Those before USUAL are about where demand was lately, the most recent first.
USUAL = len(SPANS) + len(LEADS)
COUNT = USUAL + 4
_LEVELS = [0, 4]  # among the spans


def trends(recent: Recent, origins: Ints, changes: Ints, drifted: Floats, even: Floats) -> Floats:
    """By origin, forecast and sum: what could be said when that many rounds had passed.

    The forecasts are: the last round; that round `drifted` for each lead; the mean since demand last changed;
    the mean of each longer span, up to the usual demand; the usual demand at two recent levels; its total
    spread evenly.
    """
    means = recent.means(origins[:, None], SPANS)
    usual = means[:, -1:]
    levels = (means[:, _LEVELS, -1:] + 1e-9) / (usual[..., -1:] + 1e-9)
    changed = recent.means(origins, origins - changes)
    return np.concatenate(
        [
            means[:, :1],
            drifted,
            changed[:, None],
            means[:, 1:],
            usual * levels,
            usual[..., -1:] * even,
        ],
        axis=1,
    )
