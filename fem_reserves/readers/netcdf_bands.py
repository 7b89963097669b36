"""The times and depths of a NetCDF variable, each combination of which is one band."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import optional_module


class Dimension(NamedTuple):
    """`values` and `attributes` are those of its coordinate variable. If the file has none, the
    attributes are None and the values count from 1."""

    name: str
    values: Array
    attributes: dict[str, Any] | None

    def dates(self, index: Any = slice(None)) -> Any:
        """The values as dates in the file's calendar, or None if they are not times."""
        own, netcdf = self.attributes or {}, optional_module("netCDF4", "geo", "Reading dates")
        with suppress(KeyError, ValueError, TypeError, OverflowError):
            return netcdf.num2date(
                self.values[index], own["units"], own.get("calendar", "standard")
            )
        return None

    def label(self, index: int) -> str:
        value, own = self.values[index], self.attributes or {}
        if date := self.dates(index):
            return f"{self.name} {str(date)[:19].removesuffix(' 00:00:00')}"
        text = f"{self.name} {value:g} {own.get('units', '')}".strip()
        text += f" of {len(self.values)}" if self.attributes is None else ""
        # These levels are fractions of the depth. ROMS counts them from the seabed up.
        terrain = str(own.get("standard_name")).startswith(("ocean_s_", "ocean_sigma"))
        if (terrain or self.name in ("s_rho", "s_w")) and len(self.values) > 1:
            heights = self.values * (-1 if own.get("positive") == "down" else 1)
            ends = {heights.argmin(): " (the deepest)", heights.argmax(): " (the shallowest)"}
            text += ends.get(np.intp(index), "")
        return text


def band_label(dimensions: Sequence[Dimension], number: int) -> str:
    """Bands count from 1, with the last dimension changing fastest."""
    index = np.unravel_index(number - 1, [len(own.values) for own in dimensions])
    return ", ".join(own.label(int(k)) for own, k in zip(dimensions, index, strict=True))
