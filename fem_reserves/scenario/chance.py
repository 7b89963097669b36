"""The [uncertain] and [disturbance] tables of a scenario."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field as Key
from pydantic import model_validator

from fem_reserves.scenario.values import (
    Count,
    Fraction,
    Index,
    NonNegative,
    Number,
    Positive,
    Section,
    Word,
    dotted_name,
)


class Range(Section):
    """What is known of one key."""

    low: Number
    high: Number
    scale: Annotated[Literal["linear", "log"], Word] = "linear"

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.low < self.high:
            raise ValueError(f"needs low ({self.low:g}) below high ({self.high:g})")
        if self.scale == "log" and self.low <= 0:
            raise ValueError('needs low above 0 for scale = "log". Raise it, or use "linear"')
        return self

    def at(self, part: float) -> float:
        """The value below which this part of the range lies."""
        if self.scale == "log":
            return float(self.low * (self.high / self.low) ** part)
        return self.low + part * (self.high - self.low)


def flattened(ranges: Any, prefix: str = "") -> Any:
    """The ranges by whole dotted key. TOML reads a dotted key that is not in quotes as tables
    within tables."""
    if not isinstance(ranges, dict):
        return ranges
    flat: dict[str, Any] = {}
    for name, value in ranges.items():
        key = dotted_name(prefix + name.replace('"', "").replace("'", ""))
        if isinstance(value, dict) and value and all(isinstance(v, dict) for v in value.values()):
            flat |= flattened(value, f"{key}.")
        elif isinstance(value, dict | Range):
            flat[key] = value
        else:
            raise ValueError(f"needs for {key} a range such as {{ low = 1, high = 30 }}")
    return flat


class DisturbanceSection(Section):
    """What `risk` does to the prey, on both sides of a fence."""

    noise: NonNegative = Key(0.0, description="the standard deviation of its per-capita growth")
    noise_time: Positive = Key(1.0, description="how long the noise stays alike")
    noise_length: Positive | None = Key(
        None, description="and how far; else it is the same everywhere", examples=[0.2]
    )
    catastrophe_rate: NonNegative = Key(0.0, description="in the whole habitat")
    catastrophe_survival: Fraction = Key(0.1, description="the part of the prey that one leaves")
    catastrophe_radius: Positive | None = Key(
        None, description="else one strikes everywhere", examples=[0.2]
    )
    degradation: NonNegative = Key(0.0, description="the rate at which the capacity falls")
    degraded: str | None = Key(
        None, description="with [species]: its parameter; else K", examples=["K"]
    )
    floor: Annotated[Number, Key(gt=0, lt=1)] = Key(
        0.1, description="quasi-extinction, as a part of the initial prey"
    )
    runs: Annotated[Count, Key(le=100_000)] = 200
    seed: Index = 0

    @property
    def is_random(self) -> bool:
        return bool(self.noise or (self.catastrophe_rate and self.catastrophe_survival < 1))
