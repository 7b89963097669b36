"""The ways of moving that are linear in a species' density, beside its own diffusion.

Each is declared here, and nowhere else, by its keys and by what it adds to a diffusivity D, a
velocity V and a potential φ. The whole flux of a density w is then

    J = −D ∇w + (V + D ∇φ) w,

and those three are all that the solvers see. The schema, the units, the sensitivities and the
report's equations follow from the declaration. To add a flux, add it to `FLUXES`.
"""

from typing import NamedTuple

from fem_reserves.scenario.values import ANY_SIGN, POSITIVE

Dimension = tuple[int, int]
"""The powers of length and of time in a unit."""
SPEED: Dimension = (1, -1)
DIFFUSIVITY: Dimension = (2, -1)


class FluxKey(NamedTuple):
    """A key of every species' table. It takes a number or a map, and may differ in the reserves.
    `bound` limits the sign of its values. With no `dimension` it takes no unit."""

    name: str
    default: float
    bound: str
    dimension: Dimension | None
    description: str
    example: float


class Flux(NamedTuple):
    """`diffusivity`, `velocity` (east and north) and `potential` are formulas in the names of its
    keys. With all of those at their defaults, the flux is absent.

    If it has a `table`, its keys are written within that, as in current.east, and `description`
    introduces the table in the scenario that `init` prints."""

    keys: tuple[FluxKey, ...]
    diffusivity: str | None = None
    velocity: tuple[str, str] | None = None
    potential: str | None = None
    table: str | None = None
    description: str = ""

    def paths(self) -> dict[str, FluxKey]:
        """Each key, by its dotted path within a species' table."""
        return {f"{self.table}.{key.name}" if self.table else key.name: key for key in self.keys}


CURRENT = Flux(
    keys=(
        FluxKey("east", 0.0, ANY_SIGN, SPEED, "a map", example=0.0),
        FluxKey("north", 0.0, ANY_SIGN, SPEED, "a map", example=0.0),
    ),
    velocity=("east", "north"),
    table="current",
    description="The velocity at which the species drifts, in the scenario's lengths and times.",
)
PREFERENCE = Flux(
    keys=(
        FluxKey(
            "preference", 1.0, POSITIVE, None, "left to itself it settles in proportion; a map", 2.0
        ),
    ),
    potential="log(preference)",
)
FLUXES: tuple[Flux, ...] = (CURRENT, PREFERENCE)
