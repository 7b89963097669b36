"""What a model's reactions allow, found by trying them on many densities.

The solvers need to know which species could come back from being rare, and which are stages of one
life cycle. Formulas can be written in too many ways to read that from their form.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from fem_reserves.model import formula
from fem_reserves.model.description import Model, Tree, evaluate
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError

TRACE = 1e-100
"""Stands for a density of 0 where a derivative is wanted."""
_DENSITIES = np.logspace(-12, 12, 289)
_MIXTURES, _PLACES, _RELAXATIONS = 48, 24, 60
_FOUNDERS = 1e-3
"""The part of its typical density at which a species arrives."""
SLIGHT = 1e-40
"""A source under this is only what the rates make of a density of 0."""
_RATIOS = 1e-50
"""Times a mixture, densities so low that only their ratios matter."""


class Viability(NamedTuple):
    """A leading axis of 2 is for the ground outside the reserves, and inside."""

    fertile: Array  # (2, species) whether it can increase while rare, among some other densities
    revival: Array  # (2, species) the least density at which it can increase, as at Allee's A
    runaway: Array  # (2, species) the density from which it grows ever faster by itself, or inf
    capacity: Array  # the largest density at which it increases by itself, or 0 if none is largest
    steep: Array  # whether its rate has an infinite slope at 0, as −√u has, which empties ground
    needs: Array  # (species, species) whether the first cannot increase without the second
    self_reliant: Array  # whether it can increase while rare with no other species about
    supplied: Array  # whether it can arrive where there is none of it, as recruits do
    reacting: Array  # whether it has any term that is not 0
    life_cycle: Array  # a number that stages share if each gives rise to the others
    partners: Array  # one that species share if each helps the others while all are rare, as sexes

    @classmethod
    def of(cls, reaction: Reaction, coefficients: Array) -> Self:
        """From coefficients as (2, rows, places)."""
        count, places = reaction.structure.species, extremes(coefficients)
        mixtures = _mixtures(count)
        fertile, capacity = np.zeros((2, count), dtype=bool), np.zeros(count)
        independent, feeds, helped = np.zeros((3, count, count), dtype=bool)
        self_reliant, supplied, reacting, steep = np.zeros((4, count), dtype=bool)
        revival, runaway = np.full((2, 2, count), np.inf)
        with_source = {p.species for p in reaction.structure.products if p.species not in p.powers}
        for side, s in np.ndindex(2, count):
            trial = _Trial(reaction, places[side], s)
            # If it has no source and increases alone, other mixtures can show nothing more.
            gains, source, slopes = trial.at(TRACE, tried := mixtures[:, :1])
            if s in with_source or not gains.any():
                gains, source, slopes = trial.at(TRACE, tried := mixtures)
            increases = gains.any(axis=1)
            fertile[side, s] = increases.any()
            reacting[s] = reacting[s] or increases.any() or trial.reacts(mixtures)
            self_reliant[s] |= gains[0].any()
            supplied[s] |= (source > SLIGHT).any()
            feeds[s] |= ((slopes > SLIGHT) & (source > SLIGHT)).any(axis=(1, 2))
            # Most of what it can do without shows in the mixtures that lack a species already.
            independent[s] |= (increases & (tried == 0)).any(axis=1) | (np.arange(count) == s)
            for o in np.flatnonzero(~independent[s]):
                without = mixtures * (np.arange(count) != o)[:, None]
                independent[s, o] = trial.at(TRACE, without)[0].any()
            revival[side, s] = 0.0 if fertile[side, s] else trial.revival(mixtures[:, :4])
            runaway[side, s], most = trial.limits()
            capacity[s] = np.maximum(capacity[s], most)
            if any(p.factors for p in reaction.structure.products if p.species == s):
                steep[s] |= trial.is_steep(mixtures)
            helped[s] |= trial.helpers(mixtures)
        life_cycle, partners = (
            connected_components(links, connection="strong")[1].astype(np.int64)
            for links in (feeds, feeds | helped)
        )
        needs = ~independent & np.asarray(fertile.any(axis=0))[:, None]
        return cls(
            fertile, revival, runaway, capacity, steep, needs, self_reliant, supplied, reacting,
            life_cycle, partners,
        )  # fmt: skip

    @property
    def has_competitors(self) -> bool:
        """Whether two species could each live without the other, as none in a food chain can."""
        linked = self.needs | (self.life_cycle[:, None] == self.life_cycle)
        linked = shortest_path(linked, unweighted=True) < np.inf
        living = (self.revival < np.inf).any(axis=0)
        return not (linked | linked.T)[np.ix_(living, living)].all()

    @property
    def is_bistable(self) -> Array:
        """Whether ground may be stable both with and without a species, as (outside or inside,
        species): by an Allee effect, or by a competitor that got there first."""
        return (self.revival < np.inf) & ((self.revival > 0) | self.has_competitors)

    @property
    def has_strong_allee_effect(self) -> bool:
        """Whether some species, even in a reserve, can increase only from above a threshold."""
        return bool(((self.revival[1] > 0) & (self.revival[1] < np.inf)).any())

    @property
    def foothold(self) -> Array:
        """For each species, a density from which it could go on to fill good ground."""
        threshold = np.where(self.revival < np.inf, self.revival, 0.0).max(axis=0)
        found = np.maximum(2 * threshold, self.capacity)
        return np.where(found > 0, found, 1.0)

    def ceiling(self, initial: float, sides: int = 2) -> float:
        """The density that counts as a blow-up, if any species can have one. With one side, there
        is no reserve. It is far above every density that the terms single out, since a run may
        start from next to nothing."""
        explosive = self.runaway[:sides] < np.inf
        if not explosive.any():
            return np.inf
        thresholds = np.append(self.revival[:sides][explosive], self.runaway[:sides][explosive])
        scale = max(initial, *thresholds[thresholds < np.inf], 1e-3 * self.capacity.max(), 1e-9)
        return float(1e6 * scale)


@np.errstate(all="ignore")
def local_equilibrium(reaction: Reaction, coefficients: Array, start: Array) -> Array:
    """About where the reactions alone lead from some densities, at each place: the carrying
    capacities, or the centre of a cycle. It is a guess for other solvers to start from."""
    if start.shape[1] > 1 and not (
        np.ptp(coefficients, axis=1).any() or np.ptp(start, axis=1).any()
    ):
        return local_equilibrium(reaction, coefficients[:, :1], start[:, :1]) + 0 * start
    w, own, identity = start, np.arange(len(start)), np.eye(len(start))
    for _ in range(_RELAXATIONS):
        rates = reaction.rates(w, coefficients)
        gains, present = rates.at(w), w > 1e-6 * start
        # Implicit steps that at most double a density, and lengthen as the rates die away.
        speeds = np.fmax(abs(gains) / np.fmax(w, abs(gains) * 1e-3), rates.jacobian[own, own])
        shift = 2 * (np.nan_to_num(speeds) * present).max(axis=0) + 1e-9 * abs(rates.jacobian).max(
            axis=(0, 1)
        )
        matrices = (shift + 1e-300)[:, None, None] * identity - rates.jacobian.transpose(2, 0, 1)
        try:
            change = np.nan_to_num(np.linalg.solve(matrices, gains.T[..., None])[..., 0].T)
        except np.linalg.LinAlgError:
            break
        w = np.clip(w + change, w / 10, 1e12 * (start.max() + 1))
        if (abs(change) * present <= 1e-4 * w).all():
            break
    return w


def founders_matter(reaction: Reaction, coefficients: Array, start: Array) -> bool:
    """Whether the reactions at some place lead elsewhere if one species arrives after the others.
    `coefficients` are as (2, rows, places), and `start` has a typical density of each species."""
    places = np.hstack(extremes(coefficients))
    start = np.outer(start, np.ones(places.shape[1]))
    together = local_equilibrium(reaction, places, start)
    for late in np.eye(len(start))[..., None]:
        residents = local_equilibrium(reaction, places, (1 - late) * start)
        found = local_equilibrium(reaction, places, residents + _FOUNDERS * start)
        if not (abs(found - together) <= 0.05 * (found + together) + _FOUNDERS * start).all():
            return True
    return False


@np.errstate(all="ignore")
def refuse_losses_from_nothing(model: Model, points: Array) -> None:
    """A species' terms must not add up to less than 0 where it is absent, or it would turn
    negative. The formulas themselves are tried, at some points, so nothing is compiled first."""
    mixtures, names = _mixtures(len(model.species)), model.names.species
    for (s, kind), side in product(enumerate(model.species), (0, 1)):
        values = {name: evaluate(x, points) for name, x in model.parameters[side].items()}
        values |= {name: mixtures[o, :, None] * (o != s) for o, name in enumerate(names)}
        trees, shape = kind.sides[side].terms, (mixtures.shape[1], len(points))
        terms = [
            np.broadcast_to(_at_none(tree, values, names, s), shape) for tree in trees.values()
        ]
        amounts = np.clip(np.nan_to_num(np.reshape(terms, (-1, *shape))), -1e300, 1e300)
        if len(losses := np.argwhere(amounts.sum(axis=0) < -1e-9 * abs(amounts).sum(axis=0))):
            trial, place = losses[0]
            term = list(trees)[amounts[:, trial, place].argmin()]
            read = (
                name
                for name in names
                if name in formula.names_in(trees[term]) and name != kind.name
            )
            others = "".join(f" and {name} = {values[name][trial, 0]:.3g}" for name in read)
            table = "terms" if trees[term] == kind.outside.terms.get(term) else "reserve.terms"
            where = " in the reserves" if side else ""
            raise InputError(
                f"species.{kind.name}.{table}.{term} takes {kind.name} away where there is none"
                f"{where}: at {kind.name} = 0{others}, its terms add up to "
                f"{amounts[:, trial, place].sum():.3g}, so its density would turn negative. Make "
                f"the loss proportional to {kind.name}; or, if the term is a gain, write max(0, …)."
            )


def _at_none(tree: Tree, values: dict[str, Array], names: Sequence[str], s: int) -> Array:
    """A term where species s is absent. If it has no value there, as n (1 − A/n) has none, this is
    its limit as that species becomes much the rarest."""
    if not np.isnan(found := formula.evaluate(tree, values)).any():
        return np.asarray(found)
    values = values | {name: np.maximum(values[name], _RATIOS) for name in names}
    near, nearer = (
        formula.evaluate(tree, values | {names[s]: np.array(x)}) for x in (TRACE, TRACE * _RATIOS)
    )
    stays = (abs(nearer) > 0.9 * abs(near)) & (abs(nearer) > SLIGHT)
    return np.where(np.isnan(found), np.where(stays, nearer, 0.0), found)


def extremes(coefficients: Array) -> list[Array]:
    """For each side, a few places: those with each row's least and largest value, and a spread."""
    found = []
    for rows in coefficients:
        spread = np.linspace(0, rows.shape[1] - 1, _PLACES).astype(int)
        chosen = rows[:, np.concatenate([rows.argmin(axis=1), rows.argmax(axis=1), spread])]
        found.append(np.array(sorted(set(map(tuple, chosen.T.tolist())))).T)
    return found


@cache
def _mixtures(count: int) -> Array:
    """Densities as (species, trials): none, all at a few levels, each alone, and at random."""
    levels, random = np.logspace(-6, 6, 5), np.random.default_rng(0)
    drawn = 10 ** random.uniform(-6, 6, (count, _MIXTURES)) * (
        random.random((count, _MIXTURES)) > 0.3
    )
    alike = np.ones((count, 1)) * [0, 1, 1e6, 1e-3, 1e3]
    return np.hstack([alike, np.kron(np.eye(count), levels), drawn])


class _Trial(NamedTuple):
    """One species' rates, for every pair of a mixture and a place."""

    reaction: Reaction
    places: Array
    species: int

    def _rates(self, own: Array | float, mixtures: Array) -> tuple[Array, Array, Array]:
        w, s, count = mixtures.copy(), self.species, self.places.shape[1]
        w[s] = own
        rates = self.reaction.rates(w.repeat(count, axis=1), np.tile(self.places, w.shape[1]))
        shape = w.shape[1], count
        source, per_capita = rates.source[s].reshape(shape), rates.per_capita[s].reshape(shape)
        return source, per_capita, rates.jacobian[s].reshape(-1, *shape)

    def at(self, own: float, mixtures: Array) -> tuple[Array, Array, Array]:
        """Where it increases, its source, and the derivatives of its rate."""
        source, _, slopes = self._rates(own, mixtures)
        return (slopes[self.species] > 0) | (source > SLIGHT), source, slopes

    def reacts(self, mixtures: Array) -> bool:
        return any(part.any() for part in self._rates(0.7, mixtures)[:2])

    def _per_capita(self, densities: Array, mixture: Array) -> Array:
        source, per_capita, _ = self._rates(densities, np.outer(mixture, np.ones(len(densities))))
        with np.errstate(all="ignore"):
            return np.asarray(per_capita + source / densities[:, None])

    def revival(self, mixtures: Array) -> float:
        rising = np.any([self._per_capita(_DENSITIES, one) > 0 for one in mixtures.T], axis=(0, 2))
        return float(np.append(0, _DENSITIES)[rising.argmax()]) if rising.any() else np.inf

    def limits(self) -> tuple[float, float]:
        """Its `Viability.runaway` and `capacity`. It runs away once a thousand times the density
        at least doubles a per-capita rate that is positive."""
        densities = np.logspace(-12, 18, 31)
        rates = self._per_capita(densities, np.zeros(self.reaction.structure.species))
        faster = (rates[:-3] > 0) & (rates[3:] / 2 >= rates[:-3])
        onset = (densities[:-3, None] * ~faster)[:, faster[-1]]
        held = (densities[:, None] * (rates > 0))[:, rates[-1] < 0]
        return float(onset.max()) if onset.size else np.inf, float(held.max(initial=0.0))

    def is_steep(self, mixtures: Array) -> bool:
        """The slope of u log u only doubles between these densities, and it never reaches 0."""
        near, nearer = (abs(self._rates(x, mixtures)[2][self.species]) for x in (_RATIOS, TRACE))
        return bool(((nearer > 2.5 * near) & (near > SLIGHT)).any())

    def helpers(self, mixtures: Array) -> Array:
        """The species that raise its rate while all are rare."""
        rare = _RATIOS * mixtures[:, mixtures.all(axis=0)]
        return np.asarray((self._rates(rare[self.species], rare)[2] > SLIGHT).any(axis=(1, 2)))
