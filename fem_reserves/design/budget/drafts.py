"""Making a design fit its limits, by adding or dropping one unit at a time."""

from dataclasses import dataclass

import numpy as np

from fem_reserves.design.budget.allowed import Allowed, Floor
from fem_reserves.runtime.arrays import Array


def divisor(costs: Array) -> Array:
    return np.maximum(costs, 1e-9 * (abs(costs).max() or 1.0))


@dataclass(frozen=True, eq=False)
class Draft:
    """The changes are chosen by a surrogate, with its `worth` and `b`, and by those of the
    `floors`. They are made in place."""

    allowed: Allowed
    worth: Array
    b: float
    floors: tuple[Floor, ...]

    def _gains(self, picked: Array) -> Array:
        return self.worth + 2 * self.b * (self.allowed.contact @ picked)

    def _ratios(self, picked: Array) -> Array:
        gains, allowed = self._gains(picked), self.allowed
        return gains if allowed.market.picks else gains / divisor(allowed.costs(picked)[-1])

    def _keeps_floors(self, picked: Array, sign: int) -> Array:
        """Marks the options that may be added, or else dropped, at no harm to a floor."""
        allowed, kept = self.allowed, np.ones(len(picked), dtype=bool)
        for own, c, least in () if allowed.market.picks else self.floors:
            change = sign * (own + 2 * c * (allowed.contact @ picked))
            kept &= change >= min(least - allowed.summed(own, c, picked), 0)
        return kept

    def _flip_best(self, picked: Array, among: Array, merits: Array) -> bool:
        """Of those marked, the best that leaves the reserves connected and large enough, if any."""
        allowed, (places,) = self.allowed, np.nonzero(among)
        for k in places[np.argsort(-merits[places], kind="stable")].tolist():
            if not allowed.holding or allowed.holding.may_flip(picked, k):
                picked[k] ^= True
                if picked[k] or allowed.is_connected(picked):
                    return True
                picked[k] = True
        return False

    def _spare(self, picked: Array) -> Array:
        return self.allowed.holding.spare(picked) if self.allowed.holding else picked.copy()

    def _open(self, picked: Array) -> Array:
        """Marks the options that can be added."""
        allowed, market = self.allowed, self.allowed.market
        open_, left = allowed.is_land & ~allowed.own.held(picked), allowed.left(picked)
        if (missing := market.picks - picked.sum() - 1) > 0:
            left[-1] -= np.sort(market.cost[: market.units][open_[: market.units]])[:missing].sum()
        if market.contiguous and (picked.any() or market.anchored.any()):
            open_ &= (allowed.contact @ picked > 0) | market.anchored
        return open_ & (allowed.costs(picked) <= left[:, None]).all(axis=0)

    def trimmed(self, picked: Array, most: int) -> Array:
        """Without the units that do least for their money, until it keeps the budget."""
        allowed = self.allowed
        while picked.any() and ((over := allowed.left(picked) < 0).any() or picked.sum() > most):
            due = self._spare(picked)
            due[allowed.own.units * (over.argmax() + 1) if over.any() else len(due) :] = False
            if not self._flip_best(picked, due, -self._ratios(picked)):
                picked[:] = False
        return picked

    def filled(self, picked: Array) -> Array:
        """With what is left spent on the units that add most."""
        picks = self.allowed.market.picks
        while not picks or picked.sum() < picks:
            open_ = self._open(picked) & self._keeps_floors(picked, 1)
            open_ &= (self._gains(picked) > 0) | (picks > 0)
            if not self._flip_best(picked, open_, self._ratios(picked)):
                break
        return picked

    def _raise_to_floors(self, picked: Array) -> None:
        allowed = self.allowed
        for own, c, least in self.floors:
            while (gap := least - allowed.summed(own, c, picked)) > 0:
                gains = np.minimum(own + 2 * c * (allowed.contact @ picked), gap)
                merits = gains / divisor(-self._gains(picked))
                if not self._flip_best(picked, self._open(picked) & (gains > 0), merits):
                    break

    def _prune(self, picked: Array) -> None:
        """Drop the units that do harm, and that nothing needs."""
        while True:
            gains = self._gains(picked)
            needless = self._spare(picked) & (gains < 0) & self._keeps_floors(picked, -1)
            if not self._flip_best(picked, needless, -gains):
                return

    def fitted(self, picked: Array, money: float = 0.0) -> Array:
        """It meets the targets, keeps the budget, and spends what is worth spending. `money` is
        what a unit of cost is worth. It is empty if that fails."""
        allowed, holding = self.allowed, self.allowed.holding
        if holding:
            prices = money * allowed.costs(picked)[-1] - self._gains(picked)
            picked = holding.mended(picked, np.maximum(prices, 0.1 * money * allowed.market.cost))
            if allowed.seeks_least_cost:
                self._raise_to_floors(picked)
            if not allowed.market.picks:
                self._prune(picked)
        picked = self.trimmed(picked, allowed.market.picks or len(picked))
        return picked if holding and not holding.allows(picked) else self.filled(picked)
