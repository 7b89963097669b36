"""What a design is judged by."""

from dataclasses import dataclass, field
from typing import Self

from fem_reserves.model.outcomes import AREA
from fem_reserves.scenario.schema import Scenario

NEGLIGIBLE = 1e-6
"""Two amounts of the focal species count as equal if they differ by less than this fraction of
its initial amount."""


def whole_model_goals(scenario: Scenario) -> tuple[str, ...]:
    """The goals that the whole model offers. The recovered area needs a threshold."""
    names = scenario.names
    return names.total, *[AREA] * (scenario.threshold is not None), names.outside


@dataclass(frozen=True)
class Goal:
    """`time` is when it is measured, and None for the long run. `total` names the focal species'
    total, which decides between equal recovered areas."""

    name: str
    time: float | None
    total: str = field(default="", compare=False)

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Format 1 knew only the spillover."""
        old = scenario.is_thesis and scenario.format_version == 1
        default = "spillover" if old else scenario.names.total
        return cls.named(scenario.design.goal or default, scenario)

    @classmethod
    def named(cls, name: str, scenario: Scenario) -> Self:
        rules = scenario.design
        time = rules.horizon if name == "spillover" else rules.judged_at
        return cls(name, time, scenario.names.total)

    @property
    def whole_model(self) -> bool:
        return self.name != "spillover"

    @property
    def quantity(self) -> str:
        if not self.whole_model:
            return "the prey outside"
        subject, _, measure = self.name.rpartition("_")
        return f"the {subject} {measure}"

    @property
    def when(self) -> str:
        if self.time is None:
            return "in the long run"
        return f"at t = {self.time:g}{'' if self.whole_model else ' without predators'}"

    def __str__(self) -> str:
        return f"{self.quantity} {self.when}"
