"""The default of `taxis_epsilon`, and a warning for a value that does not suit the landscape.

ε is a gradient, so it has units. It is meant to be far below the other species' usual gradient,
which is its density over the habitat's width. Too large an ε slows the animals, and too small a
one the solvers, which take a hundred times as long at a ratio of 1e-7.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from fem_reserves.geometry.layout import lattice_in
from fem_reserves.model import formula
from fem_reserves.model.description import Model, evaluate
from fem_reserves.model.viability import SLIGHT, TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.declaration import Declaration
from fem_reserves.scenario.schema import Scenario

_SHARPEST, _DEFAULT, _BLUNTEST = 1e-6, 1.3e-3, 0.02
"""Ratios of ε to the usual gradient, by about which part the outcomes move. The default is rounded
down to a power of ten. Its ratio is no round number, so round densities are not where it leaps."""
_THESIS_GRADIENT, _THESIS_CAPACITIES = 0.05, (0.01, 10.0)
"""On the unit square, with a capacity in that range, this gives the thesis's own ε of 1e-5."""
_FAINTEST, _FLATTEST = 0.03, 0.01
"""The least part of its ordinary density, and the least relief, to which a species is followed."""
_RESERVED = (0.0, 0.1, 1.0)
"""The parts of the ground that are tried as reserves, until a species lasts."""
_STEPS, _PLACES = 150, 48


def with_epsilons(
    model: Model, scenario: Scenario, declared: Declaration, basemap: Basemap
) -> Model:
    """The model with each species' ε on each side: the scenario's, or else the default."""
    if not model.taxis_pairs:
        return model
    scales = _Scales(model, scenario, basemap)
    for s, (kind, own) in enumerate(zip(model.species, declared.species, strict=True)):
        others = [o for mover, o in model.taxis_pairs if mover == s]
        if not others:
            continue
        moving = [o for o in others if any(model.speeds(s, o))]
        usual, sides = scales.usual_gradient(s, moving or others), []
        for inside, side in zip((False, True), kind.sides, strict=True):
            given, key = own.given("taxis_epsilon", inside)
            if given and any(side.taxis.values()):
                _warn_if_unsuited(key, given, usual)
            sides.append(replace(side, taxis_epsilon=given or _default(usual)))
        model = model.with_species(s, outside=sides[0], reserve=sides[1])
    return model


def holding_epsilons(model: Model, original: Model, key: str) -> Model:
    """A model in which a key has changed, with the original's ε unless that is the key. A default ε
    would follow the key by leaps, which a derivative or a branch must not have."""
    for s, kind in enumerate(() if key.endswith("taxis_epsilon") else original.species):
        outside, reserve = (
            replace(new, taxis_epsilon=old.taxis_epsilon)
            for new, old in zip(model.species[s].sides, kind.sides, strict=True)
        )
        model = model.with_species(s, outside=outside, reserve=reserve)
    return model


def _default(usual: float) -> float:
    return float(f"1e{np.floor(np.log10(_DEFAULT * usual)):.0f}")


def _warn_if_unsuited(key: str, epsilon: float, usual: float) -> None:
    if _SHARPEST <= epsilon / usual <= _BLUNTEST:
        return
    effect = "taxis is slower than its stated speed, and results depend on ε"
    if epsilon < _SHARPEST * usual:
        effect = "the solvers lose digits and time, and the results gain nothing"
    note(
        f"{key} = {epsilon:g} does not suit this landscape: {effect}. ε is a density per unit of "
        f"length. Unless that is meant, remove the key, and it will be {_default(usual):g}.",
        code="taxis-epsilon",
        subject=key,
    )


class _Scales:
    """The densities that the species start at, and those to which their terms lead."""

    def __init__(self, model: Model, scenario: Scenario, basemap: Basemap) -> None:
        self._model, self._scenario, self._basemap = model, scenario, basemap
        self._duration = abs(scenario.time.end - scenario.time.start) or scenario.time.end
        self._path = cache(self._followed)

    def usual_gradient(self, s: int, others: list[int]) -> float:
        """The least of those that species s follows. If no other ever appears, any will do."""
        if self._is_the_thesis_square:
            return _THESIS_GRADIENT
        left, bottom, right, top = self._basemap.raw.bounds
        found = [density * self._relief(o) for o in others if (density := self._density(o))]
        density = min(found, default=0.0) or self._density(s) or 1.0
        return float(density / max(right - left, top - bottom))

    @cached_property
    def _is_the_thesis_square(self) -> bool:
        scenario, (low, high) = self._scenario, _THESIS_CAPACITIES
        if not (scenario.is_thesis and self._basemap.blocks and scenario.landscape.width == 1):
            return False
        capacity = self._model.parameters[0]["prey.capacity"]
        return bool(
            low <= (capacity(self._points).max() if callable(capacity) else capacity) <= high
        )

    @cached_property
    def _points(self) -> Array:
        return lattice_in(self._basemap.raw, 2500)

    @cached_property
    def _initial(self) -> Array:
        """As (sides, species, points)."""
        sides = zip(*(kind.sides for kind in self._model.species), strict=True)
        return np.array([[evaluate(one.initial, self._points) for one in side] for side in sides])

    @cached_property
    def _parameters(self) -> list[dict[str, Any]]:
        return [
            {name: x(self._points) if callable(x) else x for name, x in side.items()}
            for side in self._model.parameters
        ]

    def _relief(self, s: int) -> float:
        """The part by which a species' maps vary. A nearly flat one makes for faint gradients."""
        terms = self._model.species[s].outside.terms.values()
        read = set[str]().union(*map(formula.names_in, terms))
        maps = [self._initial[0, s], *(x for k, x in self._parameters[0].items() if k in read)]
        relief = max(np.ptp(x) / (np.abs(x).max() + 1e-300) for x in maps)
        return float(np.clip(relief, _FLATTEST, 1)) if relief else 1.0

    def _density(self, s: int) -> float:
        """The least that matters, of those at the start, at time.end and in the long run. It is 0
        for a species that never appears."""
        passing = []
        for reserved in _RESERVED:
            times, densities = self._path(reserved)
            own = densities[:, s]
            end, earlier = np.interp([self._duration, times[-1] / 2], times, own)
            least = min(own[0] or end, end)
            if abs(own[-1] - earlier) < 0.1 * own[-1] and own[-1] > 1e-9 * own.max():
                return float(np.clip(least, _FAINTEST * own[-1], own[-1]))
            passing.append(max(least, _FAINTEST * (own[0] or own[times <= self._duration].max())))
        return float(next(filter(None, passing), 0.0))

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """A few of the points, and the part of the habitat that each stands for. Among them is the
        peak of every map, since a source may be small."""
        maps = [x for side in self._parameters for x in side.values() if np.ndim(x)]
        count = len(self._points)
        spread = np.random.default_rng(0).permutation(count)[: _PLACES if maps else 1]
        weights = np.append(np.full(len(spread), count / len(spread)), np.ones(len(maps)))
        return np.array([*spread, *map(np.argmax, maps)]), weights / weights.sum()

    def _rates(self, w: Array, reserved: float) -> Array:
        """For densities as (species, trials, places)."""
        model, rates, places = self._model, np.zeros_like(w), self._places[0]
        for side, share in enumerate((1 - reserved, reserved)):
            values = {k: x[places] if np.ndim(x) else x for k, x in self._parameters[side].items()}
            values |= dict(zip(model.names.species, w + TRACE, strict=True))
            for s, kind in enumerate(model.species if share else ()):
                for term in kind.sides[side].terms.values():
                    rates[s] += share * formula.evaluate(term, values)
        return rates * (abs(rates) > SLIGHT)

    @np.errstate(all="ignore")
    def _followed(self, reserved: float) -> tuple[Array, Array]:
        """Times, and the mean densities then, from the terms alone. The steps are implicit and
        lengthen, which damps any cycle. The formulas are evaluated, so nothing is compiled."""
        start = np.array([1 - reserved, reserved]) @ self._initial.mean(axis=2)
        weights, identity = self._places[1], np.eye(len(start))
        w, times, means = np.outer(start, np.ones(len(weights))), [0.0], [start]
        while len(times) < _STEPS and times[-1] < 1e4 * self._duration:
            nudges = 1e-6 * np.where(w > SLIGHT, w, 1e-6 * (w.max() or 1.0))
            trials = np.hstack([w[:, None], w[:, None] + identity[..., None] * nudges])
            rates = self._rates(trials, reserved)
            slopes = ((rates[:, 1:] - rates[:, :1]) / nudges).transpose(2, 0, 1)
            if not np.isfinite(slopes).all():
                break
            growth = np.linalg.eigvals(slopes * (w > SLIGHT).T[:, None]).real.max()
            pace = max(2 / (times[-1] + 1e-4 * self._duration), 2 * growth)
            change = np.linalg.solve(pace * identity - slopes, rates[:, 0].T[..., None])
            w = np.maximum(w + change[..., 0].T, w / 10)
            times.append(times[-1] + 1 / pace)
            means.append(w @ weights)
        return np.array(times), np.array(means)
