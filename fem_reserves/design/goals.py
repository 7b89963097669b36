"""What a design is judged by."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from fem_reserves.model.description import Tree
from fem_reserves.model.formula import evaluate, parse
from fem_reserves.model.outcomes import AREA
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.target_keys import Amount

NEGLIGIBLE = 1e-6
"""Two amounts of the focal species count as equal if they differ by less than this fraction of
its initial amount."""
SPILLOVER = "spillover"


def plain_goals(scenario: Scenario) -> tuple[str, ...]:
    """The outcomes that screening measures. The recovered area needs a threshold."""
    names = scenario.names
    if scenario.threshold is None:
        return names.total, names.outside
    return names.total, AREA, names.outside


def shortfall(outcomes: Iterable[float], least: Iterable[float]) -> float:
    """The sum of the parts by which outcomes fall below what they must keep."""
    pairs = zip(outcomes, least, strict=True)
    return float(sum(1 - own / need for own, need in pairs if own < need * (1 - 1e-9) and need > 0))


@dataclass(frozen=True)
class Goal:
    """`time` is when it is measured, and None for the long run. `total` names the focal species'
    total, which decides between equal recovered areas. A goal that is not one of `Scenario.goals`
    has a `formula`, and its text for a name. `at_least` has the outcomes that a design must keep,
    each with its part of the baseline's or its amount. A goal for the `focal_alone`, which is the
    thesis's spillover, is measured without the other species and with every reserve open from t =
    0."""

    name: str
    time: float | None
    total: str = field(default="", compare=False)
    formula: Tree | None = None
    at_least: tuple[tuple[str, float | Amount], ...] = ()
    focal_alone: bool = False
    since: float | None = None
    """If it is a mean, from this time to its `time`."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls.named(scenario.design.goal or scenario.names.total, scenario)

    @classmethod
    def named(cls, name: str, scenario: Scenario) -> Self:
        rules = scenario.design
        alone, at_least = name == SPILLOVER, tuple((rules.at_least or {}).items())
        time = rules.horizon if alone else rules.judged_at
        since, calendar = None, scenario.time
        repeats = scenario.changes and calendar.period
        # In the long run it would not matter in which year a unit is bought.
        passing = rules.budgets or ((scenario.changes or scenario.releases) and not repeats)
        if time is None and (rules.judged_over or passing):
            since, time = rules.judged_over or (calendar.start, calendar.start + calendar.duration)
        formula = None if name in scenario.goals else parse(name, scenario.outcomes)
        return cls(name, time, scenario.names.total, formula, at_least, alone, since)

    @property
    def span(self) -> list[float] | None:
        """The times between which it is a mean, if it is one."""
        return None if self.since is None or self.time is None else [self.since, self.time]

    @property
    def is_plain(self) -> bool:
        """Whether it is one of the few outcomes that screening measures, with no constraint."""
        return self.formula is None and not self.at_least

    @property
    def is_screened(self) -> bool:
        """Whether `ModelValuation` can value designs by it."""
        return self.is_plain and not self.focal_alone

    @property
    def outcome(self) -> str:
        """The name of what is measured."""
        return self.total.removesuffix("total") + "outside" if self.focal_alone else self.name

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

    def least(self, baseline: Iterable[float]) -> list[float]:
        """What `at_least` comes to, given those outcomes of the baseline."""
        pairs = zip(self.at_least, baseline, strict=True)
        return [x.amount if isinstance(x, Amount) else x * other for (_, x), other in pairs]

    def value(self, outcomes: Mapping[str, float]) -> float:
        if self.formula is not None:
            return float(evaluate(self.formula, outcomes))
        return outcomes[self.outcome]

    @property
    def quantity(self) -> str:
        if not self.is_outcome:
            return self.name
        subject, _, measure = self.outcome.rpartition("_")
        return f"the {subject} {measure}"

    @property
    def when(self) -> str:
        if self.time is None:
            return "in the long run"
        if self.since is not None:
            return f"on average from t = {self.since:g} to {self.time:g}"
        return f"at t = {self.time:g}{' without predators' if self.focal_alone else ''}"

    def __str__(self) -> str:
        return f"{self.quantity} {self.when}"
