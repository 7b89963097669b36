"""What a design is judged by."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from fem_reserves.model.description import Tree
from fem_reserves.model.formula import evaluate, parse
from fem_reserves.model.outcomes import AREA
from fem_reserves.scenario.schema import Scenario

NEGLIGIBLE = 1e-6
"""Two amounts of the focal species count as equal if they differ by less than this fraction of
its initial amount."""


def whole_model_goals(scenario: Scenario) -> tuple[str, ...]:
    """The goals that the whole model offers. The recovered area needs a threshold."""
    names = scenario.names
    return names.total, *[AREA] * (scenario.threshold is not None), names.outside


def shortfall(outcomes: Iterable[float], least: Iterable[float]) -> float:
    """The sum of the parts by which outcomes fall below what they must keep."""
    pairs = zip(outcomes, least, strict=True)
    return float(sum(1 - own / need for own, need in pairs if own < need * (1 - 1e-9) and need > 0))


@dataclass(frozen=True)
class Goal:
    """`time` is when it is measured, and None for the long run. `total` names the focal species'
    total, which decides between equal recovered areas. A goal that is not one of `Scenario.goals`
    has a `formula`, and its text for a name. `at_least` has the outcomes that a design must keep,
    each with its part of the baseline's."""

    name: str
    time: float | None
    total: str = field(default="", compare=False)
    formula: Tree | None = None
    at_least: tuple[tuple[str, float], ...] = ()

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
        formula = None if name in scenario.goals else parse(name, scenario.outcomes)
        return cls(name, time, scenario.names.total, formula, tuple((rules.at_least or {}).items()))

    @property
    def is_plain(self) -> bool:
        """Whether it is one of the few outcomes that screening measures, with no constraint."""
        return self.formula is None and not self.at_least

    @property
    def is_outcome(self) -> bool:
        """Whether it is an amount, of which a percentage means something."""
        return self.formula is None or self.formula[0] == "name"

    @property
    def counts_focal(self) -> bool:
        """Whether it is an amount of the focal species."""
        own = self.name.rpartition("_")[0] == self.total.rpartition("_")[0]
        return self.formula is None or (self.is_outcome and own)

    @property
    def key(self) -> str:
        """A name for its files, which holds none of the user's text."""
        if self.formula is None:
            return self.name
        return f"goal-{hashlib.sha256(self.name.encode()).hexdigest()[:8]}"

    def value(self, outcomes: Mapping[str, float]) -> float:
        if self.formula is not None:
            return float(evaluate(self.formula, outcomes))
        return outcomes[
            self.name if self.whole_model else self.total.removesuffix("total") + "outside"
        ]

    @property
    def whole_model(self) -> bool:
        return self.name != "spillover"

    @property
    def quantity(self) -> str:
        if not self.whole_model:
            return "the prey outside"
        if not self.is_outcome:
            return self.name
        subject, _, measure = self.name.rpartition("_")
        return f"the {subject} {measure}"

    @property
    def when(self) -> str:
        if self.time is None:
            return "in the long run"
        return f"at t = {self.time:g}{'' if self.whole_model else ' without predators'}"

    def __str__(self) -> str:
        return f"{self.quantity} {self.when}"
