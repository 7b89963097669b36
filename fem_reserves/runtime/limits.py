"""Sizes past which a run is refused before anything is allocated."""

from fem_reserves.runtime.errors import InputError

NODES = 1_000_000
WORK = 45_000_000
"""Of all the solves that choose one mesh, as `work_of` counts it: a minute or so."""
GRID_CELLS = 2_000
UNITS = 50_000
UNMAPPED_UNITS, FEATURES = 500_000, 10_000
STAGES = 20
PAIRS_OF_OPTIONS = 2_000_000
"""The units that can be bought, times the square of the years in which they can."""
SCORED_DESIGNS = 20_000_000
SIMULATED_DESIGNS = 2_000_000
SCHEDULES = 50_000
"""Designs with years or sites that are listed one by one."""
FRAMES = 10_000
FIELD_BYTES = 8 * 10**9
STEPS = 10**9
TEXT_FILE_BYTES = 200 * 10**6
CELLS = 10_000_000
DATA_FILE_BYTES = 4 * 10**9
NOISE_DRAWS = 50_000_000
RASTER_PIXELS = 200_000_000
FITTED_KEYS = 20
CROSSED_LEVELS = 1_000
BANDS = 1_000_000
EVENTS = 1_000
OCCURRENCES = 100_000
"""Of events in a run, and of its periods."""
PIECES = 5_000
"""Into which the time between two knots of the series may be cut, to follow a formula."""
SPECIES = 12
TERMS = 50
PARAMETERS = 500
NAME_LENGTH = 60
FORMULA_LENGTH = 2_000
FORMULA_NESTING = 20
FORMULA_DEPTH = 64
EXPONENT = 100


def require(estimate: float, limit: int, what: str, remedy: str) -> None:
    """Refuse an estimate above its limit."""
    if estimate > limit:
        amount = f"{estimate:,.0f}" if estimate < 1e15 else f"{min(estimate, 1e300):.2g}"
        raise InputError(f"About {amount} {what}; the limit is {limit:,}. {remedy}")
