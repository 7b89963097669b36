"""How hard each unit is to do without, by the predictor of Ferrier, Pressey and Barrett (2000).

Of all the sets of some number of units that meet the targets, it is the part that have this unit
and would fail without it. Features are taken as independent, and the sum of each over a random set
as normal.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.special import log_ndtr

from fem_reserves.design.targets.covering import Covering
from fem_reserves.runtime.arrays import Array


def irreplaceability(covering: Covering) -> Array:
    """Of each free unit, from 0 to 1. Those without which a target cannot be met are in every set,
    and the rest share the gaps that they leave."""
    shares = covering.shares.tocoo()
    found = np.zeros(len(covering.free))
    found[shares.row[shares.sum(axis=0)[shares.col] - shares.data < 1]] = 1.0
    gaps = covering.missing(found > 0)
    rest = covering.shares[np.flatnonzero(found == 0)][:, np.flatnonzero(gaps > 0)]
    found[found == 0] = _predicted(coo_array(rest / gaps[gaps > 0]).minimum(1.0).tocoo())
    return found


def _predicted(shares: coo_array) -> Array:
    """The sets are of the size that meets the hardest target on average."""
    count, features = shares.shape
    sums, squares = (np.bincount(shares.col, shares.data**k, features) for k in (1, 2))
    if not len(sums):
        return np.zeros(count)
    size, others = float(np.clip(np.ceil(count / sums.min()), 1, count)), max(count - 1, 1)

    def chance(
        drawn: float, gap: Array | float, without: Array | float, among: Array | slice
    ) -> Array:
        """The logarithm of that of closing a gap with so many of the others."""
        total, drawn = sums[among] - without, min(drawn, others)
        variance = np.maximum((squares[among] - without**2) / others - (total / others) ** 2, 0)
        spread = np.sqrt(variance * drawn * (others - drawn) / max(others - 1, 1)) + 1e-12
        found = log_ndtr(np.clip((drawn * total / others - gap) / spread, -30, 30))
        return np.where(np.less_equal(gap, 0), 0.0, found)

    def of_all(drawn: float, counts: bool) -> Array:
        """For all features together, if the unit's own amounts count or do not."""
        lacking = chance(drawn, 1.0, 0.0, slice(None))
        own = chance(drawn, 1 - counts * shares.data, shares.data, shares.col) - lacking[shares.col]
        return np.asarray(lacking.sum() + np.bincount(shares.row, own, count))

    included, removed, excluded = (
        of_all(size - 1, True),
        of_all(size - 1, False),
        of_all(size, False),
    )
    odds = np.exp(np.minimum(excluded - included, 600)) * (count - size) / size
    return np.asarray(np.maximum(-np.expm1(removed - included), 0) / (1 + odds))
