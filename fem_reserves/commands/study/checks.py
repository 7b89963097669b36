"""The checks of a study that refuse to run where they would mislead, or take too long."""

import math
from collections.abc import Callable

import shapely

from fem_reserves.commands.compare import compare_methods
from fem_reserves.commands.steady.command import find_state
from fem_reserves.geometry.layout import extent_of
from fem_reserves.output.results import Result
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.scenario.landscape import Landscape

_CELLS_PER_UNIT = 4
MARCHED_CORNERS, STEADY_CORNERS = 500, 4_000


def compared(landscape: Landscape, planned: bool, store: Checkpoints) -> Result:
    needed = planned and math.ceil(
        _CELLS_PER_UNIT * extent_of(landscape.habitat) / landscape.units.spacing
    )
    if landscape.scenario.grid.cells < needed:
        raise InputError(
            f"The grid's cells are too wide to follow the planning units. To check the design "
            f"against the grid, run `compare` on it with grid.cells = {needed} or more."
        )
    return compare_methods(landscape, store)


def if_few(
    landscape: Landscape, planned: bool, most: int, check: Callable[[Checkpoints], Result]
) -> Callable[[Checkpoints], Result]:
    """Nested meshes start from one that already has every corner of the map."""

    def checked(store: Checkpoints) -> Result:
        layout = landscape.given_layout()
        corners = int(shapely.get_num_coordinates([layout.habitat, layout.protected]).sum())
        if planned and corners > most:
            raise InputError(
                f"With {corners:,} corners in the map it would take longer than all the rest. The "
                "design's own error bar stands; `converge` on the design measures more."
            )
        return check(store)

    return checked


def established(landscape: Landscape, store: Checkpoints) -> Result:
    """A long run without a value fails no study."""
    result = find_state(landscape, store)
    if failure := result.summary["failure"]:
        raise ComputationError(failure)
    return result
