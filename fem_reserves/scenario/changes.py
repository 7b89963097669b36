"""From the keys that change in time to `Changing` coefficients, and to the model's `Course`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.raster import Raster
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.model.course import Changing, Course, Pulse, value_at
from fem_reserves.model.description import Field, Tree
from fem_reserves.readers.raster_file import is_raster, opened
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, note, without_notes
from fem_reserves.scenario.basemap import Basemap, bound_of
from fem_reserves.scenario.formula_maps import Computed
from fem_reserves.scenario.quantities import conversion
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.series import Clock, Frames, Series, derived, formula_field
from fem_reserves.scenario.species_keys import TIME
from fem_reserves.scenario.values import MapFormula, SeriesKeys

_CLOCK = Clock()


class Changes:
    """Gives the value of any key of a scenario's model, as a `Changing` if it depends on time."""

    def __init__(self, scenario: Scenario, basemap: Basemap) -> None:
        self._scenario, self._basemap, self._time = scenario, basemap, scenario.time
        self._series: dict[str, Series] = {}
        self._numbers: dict[str, float | Changing] = {}

    def field(self, value: Any, key: str, inside: bool = False) -> Field | Changing:
        parameters, basemap = self._scenario.parameters, self._basemap
        found: Any = None
        if isinstance(value, SeriesKeys):
            found = self._of_series(value, key)
        elif isinstance(value, MapFormula):
            formula = self._computed(parameters.parsed(value.formula), key, inside)
            if not any(isinstance(x, Changing) for x in formula.inputs.values()):
                return basemap.of_formula(formula, key, inside)
            found = formula_field(formula, key, bound_of(key), basemap.raw)
        else:
            return basemap.field(value, key)
        # The mesh follows a few of its maps, and averages the rest.
        times = [self._time.start]
        for one in found.sources():
            if isinstance(one, Series) and isinstance(one.values, Frames):
                knots = one.knots(self._time.start, self._end)
                times += knots[[len(knots) // 2, -1]].tolist() if len(knots) else []
        first, *_ = [basemap.adopted(found.at(t), key, f" at {t}") for t in dict.fromkeys(times)]
        return derived(basemap.resistance, found) if isinstance(first, Diffusivity) else found

    def fixed(self, value: Any, key: str, region: Shape = None, inside: bool = False) -> Field:
        """Of a key that holds for one time only, as an initial density or a cost does. A formula
        is taken at `time.start`. A file must cover the habitat, or else the `region`."""
        if isinstance(value, SeriesKeys):
            raise InputError(f"{key} cannot change in time. Give one number or one map.")
        if not isinstance(value, MapFormula):
            return self._basemap.field(value, key, region)
        formula = self._computed(
            self._scenario.parameters.parsed(value.formula), key, inside, region
        )
        inputs = {name: value_at(x, self._time.start) for name, x in formula.inputs.items()}
        return self._basemap.of_formula(replace(formula, inputs=inputs), key, inside, region)

    def of_name(self, name: str, key: str, inside: bool, region: Shape = None) -> Field | Changing:
        """What a formula reads under a name that is no formula itself."""
        parameters = self._scenario.parameters
        if (given := parameters.side(inside).get(name)) is None:
            return _CLOCK if name == TIME else self._basemap.coordinate(name, key)
        if isinstance(given, SeriesKeys):
            return self._of_series(given, parameters.key(name, inside))
        return self._basemap.plain(given, parameters.key(name, inside), region)

    def _computed(self, tree: Tree, key: str, inside: bool, region: Shape = None) -> Computed:
        read: Any = partial(self.of_name, key=key, inside=inside, region=region)
        return Computed.of(tree, self._scenario.parameters.definitions(inside), read)

    def number(self, value: Any, key: str) -> float | Changing:
        """Of a key that may change in time, but not from place to place."""
        if key not in self._numbers:
            if isinstance(value, MapFormula):
                formula = self._computed(
                    self._scenario.parameters.parsed(value.formula), key, False
                )
                value = formula_field(formula, key, bound_of(key), self._basemap.raw)
            elif isinstance(value, SeriesKeys):
                value = self._of_series(value, key)
            self._numbers[key] = derived(partial(_one_number, key), value)
        return self._numbers[key]

    def _of_series(self, keys: SeriesKeys, key: str) -> Series:
        if key not in self._series:
            times, period = np.array(keys.times), self._time.period
            if period and np.ptp(times) > period * (1 + 1e-9):
                raise InputError(
                    f"{key} runs from t = {times[0]:.10g} to {times[-1]:.10g}, which is longer "
                    f"than time.period = {period:g}, so the model does not repeat. Give one "
                    "period of it, or remove time.period."
                )
            values = self._values(keys, key) if keys.values else self._frames(keys, key)
            self._series[key] = Series(times, values, keys.between == "step", period)
        return self._series[key]

    def _values(self, keys: SeriesKeys, key: str) -> list[float]:
        factor = 1.0
        if keys.unit is not None:
            factor, name = conversion(key.split("."), keys.unit, self._time.unit)
            text = f"{key} is in {keys.unit}, and 1 of that is {factor:.4g} in {name}."
            note(text, Severity.INPUT, code="unit-converted", subject=key)
        return [factor * (keys.scale * x + keys.offset) for x in keys.values or ()]

    def _frames(self, keys: SeriesKeys, key: str) -> Frames:
        basemap, count = self._basemap, len(keys.times or ())
        if (keys, key) in basemap.series:
            return basemap.series[keys, key]
        if keys.file and not keys.bands:
            bands = 1
            if is_raster(keys.file):
                with without_notes(), opened(keys.file, keys.variable, 1, basemap.declared) as band:
                    bands = band.count
            if bands != count:
                raise InputError(
                    f"{key} has {counted(count, 'time')}, but {keys.file.name} has "
                    f"{counted(bands, 'band')}. Give a time for each, or choose among them, as in "
                    "bands = [1, 2]."
                )
        frames = Frames(partial(_frame, basemap, keys, key), count, basemap.probes)
        return basemap.series.setdefault((keys, key), frames)

    @property
    def _end(self) -> float:
        """Of the first period, or else of the longest run that a command makes in time."""
        time = self._time
        return time.start + time.period if time.period else self._scenario.last_time

    def course(self, fields: dict[str, Changing], pulses: tuple[Pulse, ...]) -> Course | None:
        """None if nothing changes. `fields` are what the model reads, by their keys."""
        time, end = self._time, self._end
        if not (fields or pulses):
            if time.period:
                text = "time.period has no effect: nothing in the model changes."
                note(text, Severity.INPUT, code="unused-key", subject="time.period")
            return None
        sources = {one: key for key in reversed(fields) for one in fields[key].sources()}
        series = {key: one for key, one in self._series.items() if one in sources}
        last = float(max([time.start, *(one.times[-1] for one in series.values())]))
        if time.period:
            periods = (time.end - time.start) / time.period
            limits.require(periods, limits.OCCURRENCES, "periods in the run", "Lower time.end.")
        else:
            end = max([end, last, *(one.last for one in pulses if not one.is_endless)])
            for key, one in series.items():
                self._note_ends(key, one)
        endless, probes = None if time.period else sources.get(_CLOCK), self._basemap.probes
        return Course(time.start, end, time.period, fields, pulses, probes, last, endless)

    def steady_course(self) -> Course:
        """For a model in which nothing changes, but to which events are to be added."""
        start, end = self._time.start, self._scenario.last_time
        return Course(start, end, None, {}, (), self._basemap.probes, start)

    def _note_ends(self, key: str, series: Series) -> None:
        (first, last), start, end = series.times[[0, -1]], self._time.start, self._time.end
        held = [f"its first value until t = {first:.10g}"] * bool(start < first)
        held += [f"its last value from t = {last:.10g} on"] * bool(last < end)
        if held:
            # Months that are not said to repeat are the likeliest mistake.
            slight = len(series.times) < 4 or min(last, end) - max(first, start) > (end - start) / 2
            note(
                f"{key} keeps {' and '.join(held)}."
                + " If it repeats, set time.period." * (not slight),
                Severity.INPUT if slight and first < end and last > start else Severity.WARNING,
                code="series-held",
                subject=key,
            )


def _frame(basemap: Basemap, keys: SeriesKeys, key: str, k: int) -> Raster:
    return basemap.frame(keys.frame(k), key)


def _one_number(key: str, value: Any) -> float:
    if callable(value):
        raise InputError(f"{key} may change in time, but not from place to place. Give numbers.")
    if key.endswith(".survival") and value > 1:
        raise InputError(f"{key} must be at most 1, but reaches {value:g}. Limit it with min.")
    return float(value)
