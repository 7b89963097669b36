"""The [prey], [predator] and [reduced] tables of a scenario."""

import math
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field as Key
from pydantic import PlainValidator, model_validator

from fem_reserves.model.thesis import GrowthLaw
from fem_reserves.scenario.flux_keys import FluxKeys, ReserveFluxKeys
from fem_reserves.scenario.values import (
    Capacity,
    ChangingFraction,
    ChangingNumber,
    Filter,
    Fraction,
    Map,
    NonNegative,
    Number,
    Positive,
    PositiveMap,
    ReserveInitial,
    Section,
    Word,
    signed_number,
)

Law = Annotated[GrowthLaw, Word]


class FenceSection(Section):
    """How the species crosses a reserve's edge. A larger gamma leaks more."""

    implied: ClassVar[bool] = False
    """Whether a gamma or a survival, here or in a rule, implies `open = false`."""

    gamma_out: ChangingNumber = Key(
        5.0, description="leaving = D gamma_out w, on the reserve's side"
    )
    gamma_in: ChangingNumber = Key(0.0, description="entering = D gamma_in w, on the outer side")
    survival: ChangingFraction = Key(1.0, description="the fraction of what crosses that arrives")
    open: bool = Key(False, description="true: no fence, and no jump in the density")


class FenceRule(Section):
    """The fence of some reserves. Keys left out follow the general fence; later rules win."""

    name: str | None = Key(None, description="the reserve's name", examples=["North Wood"])
    where: Filter | None = Key(None, description="or its attributes", examples=[{"IUCN": "II"}])
    gamma_out: ChangingNumber | None = Key(None, examples=[1.0])
    gamma_in: ChangingNumber | None = Key(None, examples=[0.0])
    survival: ChangingFraction | None = Key(None, examples=[1.0])
    open: bool | None = Key(None, examples=[False])

    @model_validator(mode="after")
    def _selects(self) -> Self:
        if (self.name is None) == (not self.where):
            raise ValueError("needs either `name` or `where`, to say which reserves it is for")
        return self


def _gamma(value: Any) -> float:
    if isinstance(value, str | float) and str(value).strip().lower() in ("inf", "infinity"):
        return math.inf
    if (gamma := signed_number(value)) < 0:
        raise ValueError(f"must be at least 0, or inf, not {gamma:g}")
    return gamma


BoundaryLoss = Annotated[float, PlainValidator(_gamma)]


class Ecology(FluxKeys):
    """The keys of fluxes, harvests and open boundaries, which every species takes."""

    harvest: Map = Key(0.0, description="F, the rate of fishing or hunting; a map")
    harvest_displaced: Fraction = Key(0.0, description="of the effort shut out of reserves")
    boundary_loss: BoundaryLoss = Key(0.0, description="γ where the boundary is open; or inf")


class ReserveEcology(ReserveFluxKeys):
    """The same inside the reserves, where the harvest does not follow the outside."""

    harvest: Map = 0.0
    boundary_loss: BoundaryLoss | None = Key(None, examples=[0.0])


class PreyReserve(ReserveEcology):
    """The prey inside the reserves. Keys without a value here follow [prey]."""

    growth: Law = "logistic"
    rate: Map = 1.0
    predation: NonNegative = 0.0
    taxis: NonNegative = 0.0
    threshold: Positive | None = Key(None, examples=[0.07])
    capacity: Capacity | None = Key(None, examples=[0.35])
    diffusivity: PositiveMap | None = Key(None, examples=[0.0025])
    taxis_epsilon: Positive | None = Key(None, examples=[1e-5])
    initial: ReserveInitial | None = Key(None, examples=[0.08])


class PreySection(Ecology):
    """The prey, u. A map is a number, a table of rows, or a CSV or raster file."""

    growth: Law = Key("allee-logistic", description="or logistic, allee, none")
    rate: Map = Key(0.01, description="a; a map")
    threshold: Positive = Key(0.07, description="A, the Allee threshold")
    capacity: Capacity = Key(0.35, description="K; a map")
    predation: NonNegative = Key(1.0, description="b")
    diffusivity: PositiveMap = Key(0.0025, description="Du; a map")
    taxis: NonNegative = Key(0.06, description="k1, the speed of flight")
    taxis_epsilon: Positive | None = Key(
        None,
        description="the predator gradient that gives half speed; else to scale",
        examples=[1e-5],
    )
    initial: Map | None = Key(None, description="a map; else random blocks", examples=["prey.csv"])
    reserve: PreyReserve = PreyReserve()
    fence: FenceSection = FenceSection()
    fences: tuple[FenceRule, ...] = ()

    @model_validator(mode="after")
    def _threshold_below_capacity(self) -> Self:
        inside = self.reserve
        for side, place in ((self, ""), (inside, " in [prey.reserve]")):
            threshold, capacity = side.threshold or self.threshold, side.capacity or self.capacity
            if not isinstance(capacity, float) or side.growth != "allee-logistic":
                continue
            if threshold >= capacity:
                raise ValueError(
                    f"needs prey.threshold (A = {threshold:g}) below prey.capacity "
                    f"(K = {capacity:g}){place} for the allee-logistic law"
                )
        return self


class PredatorReserve(ReserveEcology):
    """The predator inside the reserves. Keys without a value here follow [predator]."""

    conversion: NonNegative = 0.0
    taxis: NonNegative = 0.0
    initial: ReserveInitial = Key(1e-6, description='a map, or "outside" to follow [predator]')
    mortality: NonNegative | None = Key(None, examples=[0.05])
    diffusivity: PositiveMap | None = Key(None, examples=[0.009])
    taxis_epsilon: Positive | None = Key(None, examples=[1e-5])


class PredatorSection(Ecology):
    """The predator, v."""

    present: bool = Key(True, description="false: the prey-only model")
    conversion: NonNegative = Key(1.0, description="d")
    mortality: NonNegative = Key(0.05, description="c")
    diffusivity: PositiveMap = Key(0.009, description="Dv; a map")
    taxis: NonNegative = Key(0.012, description="k2, the speed of pursuit")
    taxis_epsilon: Positive | None = Key(
        None, description="the prey gradient that gives half speed; else to scale", examples=[1e-5]
    )
    initial: Map | None = Key(None, description="a map; else random blocks", examples=[0.06])
    reserve: PredatorReserve = PredatorReserve()
    fence: FenceSection = FenceSection()
    fences: tuple[FenceRule, ...] = ()


class ReducedSection(Section):
    """The reduced ODE: a = a0 + a1 α, b = b0 − b1 α, c = c0 + c1 α^beta. A and K are [prey]'s."""

    a0: Number = 0.9
    a1: Number = 0.3
    b0: Number = 0.8
    b1: Number = 0.15
    c0: Number = 0.26
    c1: Number = 0.74
    beta: Positive = 0.8
    conversion: Positive = Key(3.0, description="d")
