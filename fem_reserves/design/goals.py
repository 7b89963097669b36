"""What a design is judged by."""

from dataclasses import dataclass
from typing import Self

from fem_reserves.scenario.design_keys import GoalName
from fem_reserves.scenario.schema import Scenario

WHOLE_MODEL: tuple[GoalName, ...] = ("prey_total", "recovered_area", "prey_outside")
NEGLIGIBLE = 1e-6
"""The part of the initial prey by which two amounts of prey must differ, to differ at all."""
_QUANTITIES = {
    "prey_total": "the prey total",
    "recovered_area": "the recovered area",
    "prey_outside": "the prey outside",
    "spillover": "the prey outside",
}


@dataclass(frozen=True)
class Goal:
    """`time` is when it is measured, and None for the long run."""

    name: GoalName
    time: float | None

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Format 1 knew only the spillover."""
        default: GoalName = "spillover" if scenario.format_version == 1 else "prey_total"
        return cls.named(scenario.design.goal or default, scenario)

    @classmethod
    def named(cls, name: GoalName, scenario: Scenario) -> Self:
        rules = scenario.design
        return cls(name, rules.horizon if name == "spillover" else rules.judged_at)

    @property
    def whole_model(self) -> bool:
        return self.name != "spillover"

    @property
    def quantity(self) -> str:
        return _QUANTITIES[self.name]

    @property
    def when(self) -> str:
        if self.time is None:
            return "in the long run"
        return f"at t = {self.time:g}{'' if self.whole_model else ' without predators'}"

    def __str__(self) -> str:
        return f"{self.quantity} {self.when}"
