"""The times of a series of maps that a NetCDF file's own time axis supplies."""

from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from fem_reserves.readers.netcdf_bands import Dimension
from fem_reserves.readers.netcdf_file import is_netcdf
from fem_reserves.readers.raster_file import opened
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, note, without_notes
from fem_reserves.scenario.history import counts_years
from fem_reserves.scenario.loading import as_data, load_scenario
from fem_reserves.scenario.quantities import conversion
from fem_reserves.scenario.schema import Scenario, TimeSection
from fem_reserves.scenario.species_keys import may_change, values_in
from fem_reserves.scenario.values import MapFile, SeriesKeys


def with_time_axes(scenario: Scenario) -> Scenario:
    """With its `times` written out wherever a file supplies them. A file with several times is a
    series, unless one band is chosen."""
    overrides = {}
    for key, value in values_in(scenario):
        keys = as_data(MapFile(file=value) if isinstance(value, Path) else value)
        is_map = isinstance(value, Path | MapFile | SeriesKeys) and may_change(key)
        if not (is_map and "file" in keys) or {"times", "band"} & {*keys}:
            continue
        try:
            times = _times(Path(keys["file"]), keys, key, scenario)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
        if times:
            overrides[key] = keys | {"times": times}
        elif isinstance(value, SeriesKeys):
            raise InputError(
                f"{key}: {Path(keys['file']).name} has no dates for its bands. Give their times, "
                "as in times = [2000, 2010]."
            )
    return load_scenario(scenario, overrides) if overrides else scenario


def _times(path: Path, keys: dict[str, Any], key: str, scenario: Scenario) -> list[float]:
    if not is_netcdf(path):
        return []
    time, bands = scenario.time, keys.get("bands")
    with without_notes(), opened(path, keys.get("variable"), 1, scenario.landscape.crs) as band:
        axes = [own for own in band.dimensions if len(own.values) > 1]
    dated = [k for k, own in enumerate(axes) if own.dates(0) is not None]
    if len(dated) != 1 or (len(axes) > 1 and not bands):
        return []
    numbers = np.array(bands or range(1, band.count + 1))
    if not (numbers.dtype.kind == "i" and numbers.max() <= band.count):
        raise InputError(f"the bands of {path.name} are numbered from 1 to {band.count}.")
    places = np.unravel_index(numbers - 1, [len(own.values) for own in axes])[dated[0]]
    times, origin = _on_calendar(axes[dated[0]], places, time)
    span = f"from t = {times[0]:.6g} to {times[-1]:.6g}, {origin}"
    if time.period is None and (times[-1] < time.start or times[0] > time.end):
        raise InputError(
            f"the maps in {path.name} run {span}, but the run goes from {time.start:.10g} to "
            f"{time.end:.10g}. Set time.start and time.end to match, or time.period if the maps "
            "repeat. For one map, choose it, as in band = 1."
        )
    note(
        f"{key}: {path.name} is a series of {counted(len(times), 'map')}, {span}.",
        Severity.INPUT,
        code="time-axis",
        subject=key,
    )
    return times


def _on_calendar(axis: Dimension, places: Any, time: TimeSection) -> tuple[list[float], str]:
    """Decimal years. In any other unit, they count from the New Year before the first."""

    def new_year(date: Any, later: int = 0) -> Any:
        day = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return day.replace(year=day.year + later)

    dates = axis.dates(places)
    if counts_years(time):
        parts = ((x - new_year(x)) / (new_year(x, 1) - new_year(x)) for x in dates)
        return [x.year + part for x, part in zip(dates, parts, strict=True)], "in years"
    day, first = conversion(["time", "end"], "day", time.unit)[0], new_year(min(dates))
    times = [day * ((x - first) / timedelta(days=1)) for x in dates]
    return times, f"in {time.unit} since 1 January {first.year}"
