"""The cheapest designs that meet a planning problem's targets, whatever becomes of the animals."""

from typing import NamedTuple

import numpy as np

from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.design.targets.program import Cover, cheapest, nearest
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints


class Covers(NamedTuple):
    """The `best` has the least cost and penalty together. If that is over the budget, the
    `affordable` is the one with the least cost alone. If it is over too, the design that falls
    least short within the budget is `short`. Their scores are those of whole designs."""

    best: Cover
    affordable: Cover
    short: Array | None

    @property
    def picked(self) -> Array:
        return self.affordable.picked if self.short is None else self.short


def covers_of(space: DesignSpace, store: Checkpoints, seconds: float | None) -> Covers:
    covering, money = (
        space.covering,
        spendable(np.inf if space.rules.money is None else space.rules.money),
    )
    assert covering is not None
    fence = space.fencing.among(space.free, marks(space.locked, len(space.units)))
    bill, paid = (
        Fencing(space.cost[space.free] + fence.alone, fence.shared),
        space.price(space.locked),
    )

    def solved(name: str, penalty: float) -> Cover:
        if saved := store.load(name):
            return Cover(
                saved["picked"], float(saved["score"]), float(saved["bound"]), saved["prices"]
            )
        found = cheapest(covering, bill.plus(covering.boundary, penalty), space.picks, seconds)
        if len(found.picked) < len(space.free):
            raise space.infeasible("There is")
        fixed = paid + penalty * covering.perimeter
        found = found._replace(score=found.score + fixed, bound=found.bound + fixed)
        if not found.stopped:
            store.save(name, found._asdict())
        return found

    best = affordable = solved("cover", covering.penalty)
    if covering.penalty and paid + bill.cost(best.picked) > money:
        affordable = solved("cheapest-cover", 0.0)
    if paid + bill.cost(affordable.picked) <= money:
        return Covers(best, affordable, None)
    return Covers(best, affordable, nearest(covering, bill, money - paid, space.picks, seconds))
