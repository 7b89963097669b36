"""Which way the two components of a current point, at each place in the model's plane.

Ocean models often give components along their own grid's axes, and even true north is along the
plane's y axis only at its centre. Here every direction is first found as an angle, in radians
anticlockwise from true east, on a lattice over the habitat.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.blocks import stretched
from fem_reserves.geometry.grids import CurvilinearGrid, EvenGrid
from fem_reserves.geometry.layout import Shape, lattice_in
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.raster import Raster
from fem_reserves.readers.band import Band
from fem_reserves.readers.maps import Reading, placement, read_raster
from fem_reserves.readers.projection import Projection
from fem_reserves.readers.raster_file import is_raster, opened
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note, without_notes
from fem_reserves.scenario.formula_maps import names_needed
from fem_reserves.scenario.species_keys import ParametersSection
from fem_reserves.scenario.values import MapFile, MapFormula, SeriesKeys

Direction = tuple[Raster, Raster]
"""The velocity along the plane's x axis and along its y axis, for a speed of 1."""
_LATTICE = 200
_SLIGHT, _SERIOUS, _CONTRARY = 0.5, 3, 10
"""In degrees. A doubt about a direction gets a warning above the first, and is an error above the
second. A file's stated angle gets a warning if it is further than the third from its grid's."""
_WORDS = {
    ("grid", 0): r"grid_eastward|(\b|_)x_(sea|wind|vel)|u-momentum|i-axis|\bxi_u\b",
    ("grid", 1): r"grid_northward|(\b|_)y_(sea|wind|vel)|v-momentum|j-axis|\beta_v\b",
    ("east-north", 0): r"(?<!grid_)eastward",
    ("east-north", 1): r"(?<!grid_)northward",
}
"""How CF, ROMS and NEMO say which axes a component is along, and which of the two it is."""
_USUAL_NAMES = (
    r"(water_)?u(o|bar|vel|10|_.*)?|vozocrtx|.*zonal.*",
    r"(water_)?v(o|bar|vel|10|_.*)?|vomecrty|.*meridional.*",
)
"""These tell the first component from the second, but not which axes they are along."""


class Component(NamedTuple):
    """What a map's file says of it. `axes` is "grid", "east-north" or None, and `which` is 0 for
    the first component, 1 for the second, or None. `usual` is the same, going by its name alone.
    `angles` are those of its grid's two axes, if they are needed and the file shows them."""

    name: str
    unit: str | None = None
    axes: str | None = "east-north"
    which: int | None = None
    usual: int | None = None
    angles: Array | None = None


class Currents:
    """It keeps what it has read, so that a varied scenario needs no file."""

    def __init__(self, habitat: Shape, projection: Projection | None, declared: str | None) -> None:
        self._habitat, self._projection, self._declared = habitat, projection, declared
        self._components: dict[tuple[Any, ...], Component] = {}
        self._lattice: tuple[Array, Array, Array] | None = None
        self._directions: dict[bytes, Direction] = {}

    def compass(self, which: int) -> Direction:
        """True east, or for 1 true north."""
        return self._direction(np.array(which * np.pi / 2))

    def axes(
        self, given: Sequence[tuple[Any, str]], parameters: ParametersSection, inside: bool
    ) -> list[Direction | None]:
        """The directions of current.east and current.north, from their values and dotted keys.
        None stands for true east or north."""
        angles, usual = [], []
        for which, (value, key) in enumerate(given):
            if isinstance(value, MapFormula):
                tree = parameters.parsed(value.formula)
                names, known = (
                    names_needed(tree, parameters.definitions(inside)),
                    parameters.side(inside),
                )
                files = [known[name] for name in sorted(names & known.keys())]
                angles.append(self._of_formula(files, which, key))
                continue
            own = self.component(value, key)
            if own.which == 1 - which:
                raise InputError(
                    f"{key}: {own.name} is the {('eastward or x', 'northward or y')[1 - which]} "
                    "component. Choose the other one."
                )
            usual.append(None if getattr(value, "axes", None) else own.usual)
            angles.append(self._angle(value, which, key))
        table = given[0][1].rpartition(".")[0]
        if usual == [1, 0]:
            raise InputError(
                f"{table}: by their names, east and north are swapped. Swap them back or, if they "
                'are right, add axes = "east-north" to each.'
            )
        turns = [self._turn(x, k * np.pi / 2) for k, x in enumerate(angles) if x is not None]
        if len(turns) == 1 and turns[0] > _SERIOUS:
            raise InputError(
                f"{table}: one component is along a grid that is turned by up to {turns[0]:.0f}°, "
                "and the other is not. Give both from that grid."
            )
        return [None if angle is None else self._direction(angle) for angle in angles]

    def component(self, value: Any, key: str) -> Component:
        if isinstance(value, SeriesKeys) and not value.values:
            value = value.frame(0)
        if not isinstance(value, Path | MapFile):
            return Component("")
        source = value if isinstance(value, MapFile) else MapFile(file=value)
        if (
            name := (source.file, source.variable, source.band, source.axes)
        ) not in self._components:
            try:
                self._components[name] = self._read(source)
            except InputError as error:
                raise InputError(f"{key}: {error}") from error
        return self._components[name]

    def _angle(self, value: Any, which: int, key: str) -> Array | None:
        """None if the component is to the east or the north."""
        own, stated = self.component(value, key), getattr(value, "axes", None)
        axes = stated or own.axes
        if axes == "east-north":
            return None
        if own.angles is None:
            raise InputError(
                f"{key}: {own.name} may be along a model's axes, but the file has been regridded "
                "or mirrored, and does not show which way those point. Use the model's own output "
                'or, if it is to the east or north, add axes = "east-north".'
            )
        turn = self._turn(own.angles[which], which * np.pi / 2)
        if axes == "grid":
            if turn < 0.01:
                return None
            note(
                f"{key}: {own.name} is along its grid, which is turned by up to {turn:.1f}° from "
                "east and north. The current was turned to match.",
                Severity.INPUT,
                code="current-turned",
                subject=key,
            )
            return own.angles[which]
        doubt = (
            f"{key}: {own.name} may be along its grid, or to the east or north, and the two differ "
            f'by up to {turn:.1f}°. Say which, with axes = "grid" or axes = "east-north".'
        )
        if turn > _SERIOUS:
            raise InputError(doubt)
        if turn > _SLIGHT:
            note(f"{doubt} The second was assumed.", code="current-axes-assumed", subject=key)
        return None

    def _of_formula(self, values: list[Any], which: int, key: str) -> Array | None:
        """A formula has the direction of the components that it reads."""
        angles = []
        for value in values:
            own, stated = self.component(value, key), getattr(value, "axes", None)
            if stated or own.which is not None or own.usual is not None:
                angles.append(angle := self._angle(value, which, key))
                if angle is not None and own.which == 1 - which and not stated:
                    angles.append(None)  # The formula may already turn the components.
        first, *others = [which * np.pi / 2 if x is None else x for x in angles or [None]]
        if any(self._turn(first, other) > _SLIGHT for other in others):
            raise InputError(
                f"{key}: its formula mixes components, and some are along a turned grid. Give each "
                'of those parameters axes = "grid" to have the result turned, or axes = '
                '"east-north" if the formula turns it.'
            )
        return angles[0] if angles else None

    def _read(self, source: MapFile) -> Component:
        path = source.file
        if not is_raster(path):
            return Component(path.name)
        declared = self._declared if self._projection else "planar"
        with opened(path, source.variable, source.band, declared) as band:
            described = f"{band.name} {band.text('long_name')}"
        said = _said(band.text("standard_name")) or _said(described)
        said |= _said(" ".join(band.plane))
        axes, which = (_only({one[k] for one in said}) for k in (0, 1))
        names = (band.name or path.stem).lower(), band.text("long_name").lower()
        usual = {k for k in (0, 1) for name in names if re.fullmatch(_USUAL_NAMES[k], name)}
        angles = None
        if (source.axes or axes) != "east-north":
            angles = self._grid_angles(band)
            regridded = re.search(r"remap|regrid", band.text("history"), re.IGNORECASE)
            if band.angle:
                angles = self._stated_angles(band, angles)
            elif regridded and axes == "grid" and not isinstance(band.grid, CurvilinearGrid):
                angles = None
        name = f"{band.name} in {path.name}" if band.name else path.name
        return Component(name, band.text("units") or None, axes, which, _only(usual), angles)

    def _grid_angles(self, band: Band) -> Array | None:
        """The x axis is along a row, and the y axis up a column. In a model's own grid, y is
        anticlockwise from x."""
        points, compass, _ = self._sampled()
        place = placement(band, self._habitat, self._projection, self._declared)
        places = place(points).clip(0.1, np.array(band.grid.shape[::-1]) - 0.1)
        mirrored = False
        if isinstance(band.grid, EvenGrid):  # Its first row may be the southernmost.
            steps = band.grid.transform[:, :2]
            mirrored = steps[0, 0] > 0 and np.linalg.det(steps) > 0
        angles = []
        for step in np.array([(0.01, 0), (0, 0.01 if mirrored else -0.01)]):
            along = place.points(places + step) - place.points(places - step)
            east, north = np.linalg.solve(compass.transpose(1, 2, 0), along[..., None])[..., 0].T
            angles.append(np.nan_to_num(np.arctan2(north, east)))
        return np.array(angles) if np.median(np.sin(angles[1] - angles[0])) > 0 else None

    def _stated_angles(self, band: Band, measured: Array | None) -> Array:
        """From a variable such as ROMS's `angle`, which is in radians unless it says otherwise."""
        reading = Reading(1, band.angle, nodata=False, fill="nearest")
        with without_notes():
            field = read_raster(
                band.path, reading, self._habitat, self._projection, self._declared, None
            )
            with opened(band.path, band.angle, 1, self._declared) as own:
                unit = own.text("units").lower()
        angle = field(self._sampled()[0])
        if unit.startswith("deg") or (not unit and abs(angle).max() > 2 * np.pi + 0.01):
            angle = np.radians(angle)
        # A file that was regridded to longitude and latitude keeps the angle of its model's grid.
        rows = angle if measured is None or self._turn(measured[0], 0) < _SLIGHT else measured[0]
        if (turn := self._turn(angle, rows)) > _CONTRARY:
            note(
                f"{band.path.name}: its {band.angle}, which was used, differs by up to {turn:.0f}° "
                "from the direction of its rows. If it is wrong, remove it from the file.",
                code="angle-contradicts-grid",
                subject=band.path.name,
            )
        return np.array([angle, angle + np.pi / 2])

    def _sampled(self) -> tuple[Array, Array, Array]:
        """The lattice's points by rows from the top, `Projection.compass` at them, and which of
        them are on the habitat."""
        if self._lattice is None:
            points = lattice_in(self._habitat.envelope, _LATTICE**2)
            points = points.reshape(_LATTICE, _LATTICE, 2)[::-1].reshape(-1, 2)
            compass = np.repeat(np.eye(2)[:, None], len(points), axis=1)
            compass = self._projection.compass(points) if self._projection else compass
            within = shapely.contains_xy(prepared(self._habitat), *points.T)
            self._lattice = points, compass, within if within.any() else ~within
        return self._lattice

    def _turn(self, one: Array | float, other: Array | float) -> float:
        """The largest difference between two angles on the habitat, in degrees."""
        differences = (np.degrees(np.subtract(one, other)) + 180) % 360 - 180
        return float(abs(differences * self._sampled()[2]).max())

    def _direction(self, angle: Array) -> Direction:
        if (key := angle.tobytes()) not in self._directions:
            east, north = self._sampled()[1]
            x, y = (np.cos(angle) * east.T + np.sin(angle) * north.T).reshape(2, _LATTICE, -1)
            self._directions[key] = stretched(x, self._habitat), stretched(y, self._habitat)
        return self._directions[key]


def _said(text: str) -> set[tuple[str, int]]:
    return {meaning for meaning, form in _WORDS.items() if re.search(form, text, re.IGNORECASE)}


def _only(found: set[Any]) -> Any:
    return found.pop() if len(found) == 1 else None
