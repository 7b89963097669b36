"""How hard the search tries, and in which ways."""

from typing import Any, NamedTuple

FENCE_PRICES = (0.1, 0.6, 0.0, 0.3, 0.03, 1.2, -0.03, 0.2, 0.06, 0.45)
"""The cost of a side of fence in the first stand-ins, as a part of a unit's room for prey."""
VARIANTS: tuple[dict[str, Any], ...] = (
    {"heat": 0.3, "caution": 0.01},
    {"heat": 0.2, "share": 0.2},
    {"swaps": 1, "noise": 0.03},
    {"heat": 1.0, "noise": 0.03},
    {"heat": 0.2, "share": 0.5},
    {"swaps": 3, "noise": 0.1},
    {"heat": 0.1, "caution": 0.05},
    {"heat": 0.2, "share": 0.06},
    {"swaps": 1, "noise": 0.3},
    {"heat": 0.3, "caution": 0.02, "clear": True},
    {"heat": 0.3, "share": 0.3, "noise": 0.2},
    {"swaps": 2, "noise": 0.3},
)
"""Ways to propose a design, which the rounds take in turn."""


class Effort(NamedTuple):
    """`lanes` designs, of `starts`, are each improved for at most `rounds`, and until `patience`
    rounds in a row have gained nothing. A round checks `width` estimates, and tries as many
    designs."""

    starts: int
    lanes: int
    rounds: int
    patience: int
    width: int

    @classmethod
    def of(cls, work: int, restarts: int) -> "Effort":
        """The dearer a solve, the fewer. The number of lanes follows `search.restarts`."""
        lanes = max(1, round(min(max(25_000 // work, 1), 4) * restarts / 40))
        if work < 15_000:
            return cls(restarts, lanes, min(300_000 // work, 80), 9, 12)
        return cls(-(-restarts // 4), lanes, min(max(1_300_000 // work, 6), 30), 6, 4)

    @property
    def steps(self) -> int:
        return self.starts + self.lanes * self.rounds * self.width
