"""What a model's reactions allow, found by trying them on many densities.

The solvers need to know which species could come back from being rare, and which are stages of one
life cycle. Formulas can be written in too many ways to read that from their form.
"""

from functools import cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from fem_reserves.model import formula
from fem_reserves.model.description import Model, evaluate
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


class Viability(NamedTuple):
    """A leading axis of 2 is for the ground outside the reserves, and inside."""

    fertile: Array  # (2, species) whether it can increase while rare, among some other densities
    revival: Array  # (2, species) the least density at which it can increase, as at Allee's A
    explosive: Array  # (2, species) whether it grows ever faster by itself, and so can blow up
    needs: Array  # (species, species) whether the first cannot increase without the second
    self_reliant: Array  # whether it can increase while rare with no other species about
    supplied: Array  # whether it can arrive where there is none of it, as recruits do
    reacting: Array  # whether it has any term that is not 0
    life_cycle: Array  # a number that stages share if each gives rise to the others

    @classmethod
    def of(cls, reaction: Reaction, coefficients: Array) -> Self:
        """From coefficients as (2, rows, places)."""
        count, places = reaction.structure.species, _extremes(coefficients)
        mixtures = _mixtures(count)
        fertile, explosive = np.zeros((2, 2, count), dtype=bool)
        independent, feeds = np.zeros((2, count, count), dtype=bool)
        self_reliant, supplied, reacting = np.zeros((3, count), dtype=bool)
        revival = np.full((2, count), np.inf)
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
            explosive[side, s] = trial.explodes()
        life_cycle = connected_components(feeds, connection="strong")[1].astype(np.int64)
        needs = ~independent & np.asarray(fertile.any(axis=0))[:, None]
        return cls(fertile, revival, explosive, needs, self_reliant, supplied, reacting, life_cycle)

    @property
    def has_competitors(self) -> bool:
        """Whether two species could each live without the other, as none in a food chain can."""
        linked = self.needs | (self.life_cycle[:, None] == self.life_cycle)
        linked = shortest_path(linked, unweighted=True) < np.inf
        living = (self.revival < np.inf).any(axis=0)
        return not (linked | linked.T)[np.ix_(living, living)].all()

    @property
    def has_strong_allee_effect(self) -> bool:
        """Whether some species, even in a reserve, can increase only from above a threshold."""
        return bool(((self.revival[1] > 0) & (self.revival[1] < np.inf)).any())

    def ceiling(self, initial: float, sides: int = 2) -> float:
        """The density that counts as a blow-up, if any species can have one. With one side, there
        is no reserve."""
        thresholds = self.revival[:sides][self.explosive[:sides]]
        return (
            1e6 * max(initial, *thresholds[thresholds < np.inf], 1e-9)
            if len(thresholds)
            else np.inf
        )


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
    places = np.hstack(_extremes(coefficients))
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
        terms = [np.broadcast_to(formula.evaluate(tree, values), shape) for tree in trees.values()]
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


def _extremes(coefficients: Array) -> list[Array]:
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

    def explodes(self) -> bool:
        alone = np.zeros(self.reaction.structure.species)
        low, high = self._per_capita(np.array([1e15, 1e18]), alone)
        return bool(((low > 0) & (high >= 2 * low)).any())
