"""One band of a raster, whichever library read it."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.geometry.grids import Grid
from fem_reserves.readers.netcdf_bands import Dimension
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
_NO_UNIT = ("", "1", "-", "none", "n/a", "unitless", "dimensionless", "class", "category", "flag")
_NO_CLASS = r"(?i)missing|no_?data|(?<![a-z])fill(_?value)?(?![a-z])|invalid"
_LISTED = 20
"""A message lists this many of a file's first bands, and as many of its last."""


class Pixels(NamedTuple):
    """`stored` are the numbers in the file, and `values` what they mean once they are unpacked."""

    stored: Array
    values: Array
    missing: Array


@dataclass(frozen=True, eq=False)
class Band:
    """`fetch` takes slices of rows and of columns. `attributes` are the band's and its file's.
    It is `packed` if a scale factor is applied, and `count` is how many bands the file has.

    Only NetCDF has the rest. `plane` names the variable's dimensions on the ground, and
    `dimensions` are its others. `label` is the band's time and depth, and `angle` names the
    variable that holds the direction of the grid's x axis."""

    path: Path
    grid: Grid
    crs: str | None
    fetch: Callable[[slice, slice], Pixels]
    name: str
    attributes: Mapping[str, Any]
    packed: bool
    count: int
    plane: Sequence[str] = ()
    dimensions: Sequence[Dimension] = ()
    label: str = ""
    angle: str | None = None

    def text(self, attribute: str) -> str:
        return str(self.attributes.get(attribute, "")).strip()

    def read(self, low: Array | None = None, high: Array | None = None) -> Pixels:
        """All pixels, or those from one column and row up to another."""
        left, top = (0, 0) if low is None else low.tolist()
        right, bottom = self.grid.shape[::-1] if high is None else high.tolist()
        count = (right - left) * (bottom - top)
        limits.require(count, limits.RASTER_PIXELS, f"pixels in {self.path}", "Resample it.")
        stored, values, missing = self.fetch(slice(top, bottom), slice(left, right))
        values = as_written(values) if stored.dtype == np.float32 else values
        return Pixels(stored, values, missing | ~np.isfinite(values))

    def flags_among(self, stored: Array) -> dict[float, str]:
        """The values that the attribute flag_values lists as codes, with their meanings. A map of
        classes has nothing but codes, and then only those for missing data are returned."""
        codes = np.array(numbers_in(self.attributes.get("flag_values", [])))
        if stored.dtype.kind != "f":  # The codes of unsigned bytes may be written as signed.
            codes = codes.astype(np.int64)
        codes, meanings = codes.astype(stored.dtype), self.text("flag_meanings").split()
        if not len(codes):
            return {}
        amounts = self.packed or self.text("units").lower() not in _NO_UNIT
        classes = not amounts and np.isin(stored, codes).all()
        return {
            float(code): meaning
            for code, meaning in zip(codes, chain(meanings, repeat("a flag")), strict=False)
            if code in stored and (not classes or re.search(_NO_CLASS, meaning))
        }

    def unapplied_factor(self) -> str:
        """An attribute that looks like a scale factor, such as `Slope = 0.01`, if there is one and
        the band has no proper one."""
        for name, value in () if self.packed else self.attributes.items():
            if re.fullmatch(_FACTORS, name, re.I) and numbers_in(value) not in ([], [0], [1]):
                return f"{name} = {numbers_in(value)[0]:.7g}"
        return ""


def numbers_in(attribute: Any) -> list[float]:
    """An attribute's values as numbers, though GDAL and some files write them as text."""
    with suppress(ValueError):
        words = re.findall(r"[^\s,{}]+", attribute) if isinstance(attribute, str) else attribute
        return [float(word) for word in np.ravel(words)]
    return []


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
    """Values that are usual markers of missing data, and lie far from any others."""
    found: list[float] = []
    lowest, highest = _extremes(values)
    if len(lowest) <= _FEW and all(_usual(value) and not 0 < value < 100 for value in lowest):
        return lowest
    for side, ends in ((-1, lowest), (1, highest)):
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


def band_number(
    count: int, label: Callable[[int], str], wanted: int | str | None, path: Path, example: str
) -> int:
    """The number of a band, counted from 1. `wanted` is that number, or the band's `label`."""
    numbers = range(1, count + 1)
    if wanted is None and count > 1:
        shown = sorted({*numbers[:_LISTED], *numbers[-_LISTED:]})
        listed = "; ".join(f"{k} is {label(k)}" if label(k) else str(k) for k in shown)
        raise InputError(
            f"{path} has {count} bands{', among them' * (len(shown) < count)}: {listed}. Choose "
            f'one by its number, as in {{ file = "{path.name}", band = {example} }}.'
        )
    if isinstance(wanted, str):
        known = [label(k) or str(k) for k in numbers]
        if wanted.casefold() not in (folded := [name.casefold() for name in known]):
            raise InputError(f"{path} has no band {wanted!r}. {did_you_mean(wanted, known)}")
        return folded.index(wanted.casefold()) + 1
    if (wanted or 1) > count:
        raise InputError(f"{path} has no band {wanted}: they run from 1 to {count}.")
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
