"""One band of a raster, whichever library read it."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import listing

_MARKERS = {127, 128, 255, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1}
_REPEATED = re.compile(r"9{2,}(\.9+)?|999+8|8888+|7777+")
"""Common stand-ins for missing data, of either sign. So is anything from 10²⁰ up."""
_FEW = 8
"""A product may have this many codes, such as for water, cloud and ice."""
_FACTORS = r"scale(_?factor)?|scaling_?factor|slope|multiplier"


class Pixels(NamedTuple):
    """`stored` are the numbers in the file, and `values` what they mean once they are unpacked."""

    stored: Array
    values: Array
    missing: Array


@dataclass(frozen=True, eq=False)
class Band:
    """`transform` takes a column and a row to x and y, as a 2 × 3 matrix. If the pixels differ in
    size it is true only of the whole, and `edges` has the x of each column's edges, which ascend,
    and the y of each row's, which descend. `fetch` takes slices of rows and of columns.
    `unapplied` is a factor that the file mentions, but that no convention says how to use.
    `count` is how many bands the file has."""

    path: Path
    shape: tuple[int, int]
    crs: str | None
    transform: Array
    fetch: Callable[[slice, slice], Pixels]
    edges: tuple[Array, Array] | None = None
    standard_name: str = ""
    unit: str | None = None
    unapplied: str = ""
    count: int = 1

    def read(self, low: Array | None = None, high: Array | None = None) -> Pixels:
        """All pixels, or those from one column and row up to another."""
        left, top = (0, 0) if low is None else low.tolist()
        right, bottom = self.shape[::-1] if high is None else high.tolist()
        count = (right - left) * (bottom - top)
        limits.require(count, limits.RASTER_PIXELS, f"pixels in {self.path}", "Resample it.")
        stored, values, missing = self.fetch(slice(top, bottom), slice(left, right))
        values = as_written(values) if stored.dtype == np.float32 else values
        return Pixels(stored, values, missing | ~np.isfinite(values))

    def coordinates(self, places: Array) -> Array:
        """The x and y of columns and rows, given as (n, 2)."""
        if self.edges is None:
            return places @ self.transform[:, :2].T + self.transform[:, 2]
        pairs = zip(places.T, self.edges, strict=True)
        return np.column_stack([np.interp(k, np.arange(len(own)), own) for k, own in pairs])

    def locator(self) -> "Locator":
        return Locator(np.linalg.inv([*self.transform, (0, 0, 1)])[:2], self.edges)


@dataclass(frozen=True, eq=False)
class Locator:
    """Converts x and y to a raster's column and row. It still works after the file is closed."""

    inverse: Array
    edges: tuple[Array, Array] | None

    def __call__(self, points: Array) -> Array:
        places = points @ self.inverse[:, :2].T + self.inverse[:, 2]
        for axis, edges in enumerate(self.edges or ()):
            sign, inside = 1 - 2 * axis, (places[:, axis] > 0) & (places[:, axis] < len(edges) - 1)
            numbers = np.arange(len(edges))
            places[inside, axis] = np.interp(sign * points[inside, axis], sign * edges, numbers)
        return places


def as_written(values: Array) -> Array:
    """Single-precision values as the decimals that were typed, so that three costs of 0.1 are
    within a budget of 0.3. Whole numbers, which may be ids, keep all their digits."""
    values = values.astype(float)
    with np.errstate(all="ignore"):
        scale = 10.0 ** (6 - np.floor(np.log10(np.clip(abs(values), 1e-38, 1e38))))
        return np.where(values == np.round(values), values, np.round(values * scale) / scale)


def once_single(values: Array) -> Array:
    """Restore the decimals of values that were once stored in single precision, so that
    0.100000001490116 becomes 0.1."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        written = as_written(single)
        kept = np.isclose(values, single, 1e-13, 0) & (written.astype(np.float32) == single)
    return np.where(kept, written, values)


def _usual(value: float) -> bool:
    size = abs(value)
    return size >= 1e20 or size in _MARKERS or bool(_REPEATED.fullmatch(f"{size:.7g}"))


def _extremes(values: Array) -> list[list[float]]:
    """The few lowest values and the few highest, each from the outside in."""
    distinct = np.unique(values).astype(float)
    return [distinct[: _FEW + 1].tolist(), distinct[::-1][: _FEW + 1].tolist()]


def likely_markers(values: Array) -> list[float]:
    """Values that are usual markers of missing data, and lie far from all the others."""
    found: list[float] = []
    for side, ends in zip((-1, 1), _extremes(values), strict=True):
        count = 0
        for k, value in enumerate(ends):
            if not _usual(value) or side * value < 0:
                break
            apart = k + 1 < len(ends) and side * ends[k + 1] < abs(value) / 2
            # Of 99 and 999, the first may be a mere class or cost.
            if abs(value) >= 1e20 or (apart and (k == 0 or side < 0 or value > 999)):
                count = k + 1
        found += ends[:count]
    return found


def outliers(values: Array) -> list[float]:
    """A few whole numbers that are far larger than all other values. They may be unusual codes for
    missing data."""
    for side, ends in zip((-1, 1), _extremes(values), strict=True):
        for k, (value, following) in enumerate(pairwise(ends)):
            if side * value < 200 or value % 1:
                break
            if following and abs(value) > 20 * abs(following):
                return ends[: k + 1]
    return []


def unapplied_factor(attributes: Mapping[str, Any]) -> str:
    """The text of an attribute that looks like a scale factor, such as `Slope = 0.01`, if there is
    one."""
    for name, value in attributes.items():
        with suppress(TypeError, ValueError):
            if re.fullmatch(_FACTORS, name, re.IGNORECASE) and float(value) not in (0, 1):
                return f"{name} = {float(value):.7g}"
    return ""


def band_number(names: Sequence[str | None], wanted: int | str | None, path: Path) -> int:
    """The number of a band, counted from 1. `wanted` is that number, or the band's name."""
    known = [name or str(k) for k, name in enumerate(names, 1)]
    if wanted is None and len(known) > 1:
        raise InputError(
            f"{path} has {len(known)} bands: {listing(known, 12)}. Choose one, as in "
            f'{{ file = "{path.name}", band = 1 }}.'
        )
    if isinstance(wanted, str):
        if wanted.casefold() not in (folded := [name.casefold() for name in known]):
            raise InputError(f"{path} has no band {wanted!r}. {did_you_mean(wanted, known)}")
        return folded.index(wanted.casefold()) + 1
    if (wanted or 1) > len(known):
        raise InputError(f"{path} has no band {wanted}: they run from 1 to {len(known)}.")
    return wanted or 1


def chosen_variable(known: Sequence[str], wanted: str | None, path: Path) -> str:
    if wanted is None and len(known) > 1:
        raise InputError(
            f"{path} holds the variables {listing(list(known))}. Choose one, as in "
            f'{{ file = "{path.name}", variable = "{known[0]}" }}.'
        )
    if wanted is not None and wanted not in known:
        raise InputError(f"{path} has no variable {wanted!r}. {did_you_mean(wanted, known)}")
    return wanted or known[0]
