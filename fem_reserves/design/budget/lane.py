"""One design as the search improves it, and its checkpoint."""

from dataclasses import dataclass
from typing import Any, Self

from fem_reserves.arrays import Array
from fem_reserves.design.budget.appraiser import State
from fem_reserves.design.budget.guidance import StandIn


@dataclass
class Lane:
    """`seen` is the design at which the stand-in was calibrated."""

    state: State
    stand_in: StandIn
    seen: Array
    rounds: int = 0
    misses: int = 0

    def saved(self, number: int) -> dict[str, Any]:
        own = self.state._asdict() | self.stand_in._asdict()
        own |= {"seen": self.seen, "rounds": self.rounds, "misses": self.misses}
        return {f"{name}-{number}": value for name, value in own.items()}

    @classmethod
    def restored(cls, saved: dict[str, Any], number: int) -> Self:
        ending = f"-{number}"
        own = {k.removesuffix(ending): v[()] for k, v in saved.items() if k.endswith(ending)}
        state = State(*(own.pop(name) for name in State._fields))
        return cls(state, StandIn(*(own.pop(name) for name in StandIn._fields)), **own)
