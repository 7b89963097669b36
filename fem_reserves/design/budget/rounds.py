"""One round of a search: from the design in hand to the designs that are worth a real solve.

The surrogates are calibrated about the design by the adjoint and patches. Annealing on them
proposes designs, and the best parts of those are then recombined.
"""

from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple, Self

import numpy as np

from fem_reserves.design.budget import recombination
from fem_reserves.design.budget.allowed import Floor
from fem_reserves.design.budget.estimates import Guide, estimates, guide_at
from fem_reserves.design.budget.proposals import Proposer, Recipe
from fem_reserves.design.budget.siting import WAYS
from fem_reserves.design.budget.surrogate import Surrogate, calibrated
from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import Executor

VARIANTS: tuple[dict[str, Any], ...] = (
    {"heat": 0.3, "caution": 0.01},
    {"heat": 0.2, "share": 0.2},
    {"swaps": 1, "noise": 0.03},
    {"heat": 1.0, "noise": 0.03},
    {"heat": 0.2, "share": 0.5},
    {"swaps": 3, "noise": 0.1},
    {"heat": 0.1, "caution": 0.05},
    {"heat": 0.2, "share": 0.06},
    {"swaps": 1, "noise": 0.3},
    {"heat": 0.3, "caution": 0.02, "clear": True},
    {"heat": 0.3, "share": 0.3, "noise": 0.2},
    {"swaps": 2, "noise": 0.3},
)
"""Ways to propose a design, which the rounds take in turn."""
_CAUTIONS = (0.01, 0.05, 0.2)
_MANY = 1_000
_WIDER = 4
"""Layers of the patches that check the moves of a mixture."""


class Tools(NamedTuple):
    solver: DesignSolver
    proposer: Proposer


def propose(tools: Tools, recipe: Recipe) -> Array | None:
    return tools.proposer.propose(recipe)


def solve(tools: Tools, job: tuple[Array, State | None, float]) -> State:
    """A job has marks on the free units, and then the arguments of `DesignSolver.solve`."""
    return tools.solver.solve(tools.proposer.whole(job[0]), *job[1:])


@dataclass(frozen=True, eq=False)
class SearchChain:
    """One design that the search improves round by round. It has a surrogate for the goal and,
    once calibrated, one for each outcome of `design.at_least`. `seen` is the design at which they
    were last calibrated."""

    state: State
    surrogates: tuple[Surrogate, ...]
    seen: Array
    rounds: int = 0
    misses: int = 0

    def saved(self, number: int) -> dict[str, Any]:
        own = self.state._asdict() | {"seen": self.seen, "rounds": self.rounds}
        for k, surrogate in enumerate(self.surrogates):
            own |= {f"{name}{k or ''}": value for name, value in surrogate._asdict().items()}
        return {f"{name}-{number}": x for name, x in (own | {"misses": self.misses}).items()}

    @classmethod
    def restored(cls, saved: dict[str, Any], number: int) -> Self:
        ending = f"-{number}"
        own = {k.removesuffix(ending): v[()] for k, v in saved.items() if k.endswith(ending)}
        state = State(*(own.pop(name) for name in State._fields))
        surrogates = [
            Surrogate(*(own.pop(f"{name}{k or ''}") for name in Surrogate._fields))
            for k in range(sum(name.startswith("worth") for name in own))
        ]
        return cls(state, tuple(surrogates), **own)

    def moved_to(self, state: State) -> Self:
        """A new chain that keeps what this one has learnt."""
        return replace(self, state=state, rounds=0, misses=0)

    def for_another_goal(self) -> Self:
        """Its surrogates are to be calibrated afresh."""
        goal = self.surrogates[0]
        first = goal._replace(bias=np.nan * goal.bias)
        return replace(self, surrogates=(first,), seen=np.empty(0, bool))

    def floors(self, tools: Tools) -> tuple[Floor, ...]:
        """The constraints, on surrogates that are exact at this design."""
        picked, floors = self.state.chosen[tools.proposer.free], []
        for (worth, _, b), spare in zip(self.surrogates[1:], self.spare(tools), strict=False):
            floors.append(Floor(worth, b, tools.proposer.summed(worth, b, picked) - spare))
        return tuple(floors)

    def spare(self, tools: Tools) -> Array:
        """How far each outcome of `design.at_least` is above what it must keep."""
        least = tools.solver.objective.least
        return (
            tools.solver.objective.scores(self.state.measures)[1:] - least if least else np.empty(0)
        )

    def recipe(self, tools: Tools, seed: tuple[int, ...], **variant: Any) -> Recipe:
        picked, goal = self.state.chosen[tools.proposer.free], self.surrogates[0]
        floors = self.floors(tools)
        return Recipe(
            goal.corrected(picked), goal.fence_cost, picked, seed, floors=floors, **variant
        )


class Round:
    """`chain` has the surrogates as they are calibrated on the way. Without a guide they stay as
    they were."""

    def __init__(
        self, tools: Tools, executor: Executor, chain: SearchChain, seed: tuple[int, ...]
    ) -> None:
        self._tools, self._executor, self._seed, self.chain = tools, executor, seed, chain
        self._picked, self._random = (
            chain.state.chosen[tools.proposer.free],
            np.random.default_rng(seed),
        )
        self._guide = guide_at(tools.solver, chain.state)
        if self._guide and not np.array_equal(self._picked, chain.seen):
            self.chain = replace(chain, surrogates=self._calibrated(self._guide), seen=self._picked)

    def _calibrated(self, guide: Guide) -> tuple[Surrogate, ...]:
        """Among many units, those that are far from the design keep their worth for a while."""
        chain, picked, proposer = self.chain, self._picked, self._tools.proposer
        stale, (goal, *others) = np.ones(len(picked), dtype=bool), chain.surrogates

        def near(marked: Array) -> Array:
            return proposer.own.held(marked | (proposer.contact @ marked > 0))

        if len(chain.seen):
            changed = near(picked != chain.seen)
            goal = goal._replace(bias=np.where(changed, np.nan, goal.bias))
            resited = (picked != chain.seen)[proposer.own.purchases :].any()
            if len(picked) > _MANY and (not chain.rounds or chain.rounds % 8) and not resited:
                stale = near(changed)
        blank = Surrogate(np.zeros(len(picked)), np.full(len(picked), np.nan), 0.0)
        olds = [goal, *(others or [blank] * (len(guide.scores.weights) - 1))]
        return tuple(calibrated(olds, stale, guide, (*self._tools, self._executor), self._random))

    def _unit_gains(self) -> Array:
        """What each unit adds to the design, as (scores, units)."""
        touching = self._tools.proposer.contact @ self._picked
        return np.array([worth + 2 * b * touching for worth, _, b in self.chain.surrogates])

    def check(self, count: int) -> None:
        """Annealing seeks out the units that are misjudged. So the most tempting of the changes
        that it would make are first solved by themselves."""
        if self._guide is None or self._tools.proposer.seeks_least_cost:
            return
        (solver, proposer), state, picked = self._tools, self.chain.state, self._picked
        (goal, *others), gains = self.chain.surrogates, self._unit_gains()[0]
        scout = proposer.propose(self.chain.recipe(self._tools, self._seed, heat=0.3))
        changed = picked != (picked if scout is None else scout)
        changed &= proposer.is_land & (picked | ~proposer.own.held(picked))
        (doubtful,) = np.nonzero(changed & np.isnan(goal.bias))
        ratios = gains[doubtful] / (proposer.market.cost[doubtful] + 1e-300)
        ranks = np.argsort(np.argsort(ratios)) - len(doubtful) / 2
        doubtful = doubtful[np.argsort(np.where(picked[doubtful], ranks, -ranks))[:count]]
        jobs = [(picked ^ (np.arange(len(picked)) == k), state, -np.inf) for k in doubtful]
        bias = goal.bias.copy()
        for k, other in zip(doubtful, self._executor.all(solve, self._tools, jobs), strict=True):
            plain = not (solver.objective.least or proposer.toll)
            real = other.merit - state.merit if plain else other.value - state.value
            bias[k] = (-real if picked[k] else real) - gains[k] if abs(real) < 1e40 else 0.0
        self.chain = replace(self.chain, surrogates=(goal._replace(bias=bias), *others))

    def annealed(self, count: int, exact: bool) -> list[Array]:
        first = (self.chain.rounds - 1) * count
        recipes = [self._recipe(k) for k in range(first, first + count)]
        if exact and self._tools.proposer.holding and self._guide:
            caution = _CAUTIONS[self.chain.misses % len(_CAUTIONS)]
            recipes[0] = self.chain.recipe(self._tools, self._seed, caution=caution, exact=True)
        found = self._executor.all(propose, self._tools, recipes)
        return [design for design in found if design is not None]

    def resited(self, count: int) -> list[Array]:
        """With a site moved: among the same units, or with units to shelter it."""
        if self._tools.proposer.siting is None:
            return []
        recipe, ways = self.chain.recipe(self._tools, (), heat=0.0), cycle(WAYS)
        recipes = [recipe._replace(seed=(*self._seed, k), way=next(ways)) for k in range(count)]
        recipes += [one._replace(heat=0.3, way="any") for one in recipes[:3]]
        return [x for x in map(self._tools.proposer.propose, recipes) if x is not None]

    def _recipe(self, k: int) -> Recipe:
        """A design that falls short of a constraint also tries for that alone. With no surrogate
        for the constraints, only small steps in spending have a chance of keeping them."""
        (solver, proposer), variant = self._tools, VARIANTS[k % len(VARIANTS)]
        recipe = self.chain.recipe(self._tools, (*self._seed, k), **variant)
        if solver.objective.least and not recipe.floors:
            step = self._random.exponential(np.median(proposer.market.cost))
            if proposer.seeks_least_cost and not self._urgency().any():
                step = -step
            money = proposer.spent(self._picked) + step
            return recipe._replace(money=money, tolled=not proposer.seeks_least_cost)
        weights = self._urgency()
        if not weights.any() or k % 2 or proposer.seeks_least_cost:
            return recipe
        worth, b = (weights @ [floor[i] for floor in recipe.floors] for i in (0, 1))
        return recipe._replace(worth=worth, fence_cost=float(b), floors=(), tolled=False)

    def _urgency(self) -> Array:
        """How the shortfall falls with each outcome of `design.at_least`."""
        least = np.array(self._tools.solver.objective.least)
        return (self.chain.spare(self._tools) < 0) / np.where(least > 0, least, np.inf)

    def recombined(self, proposals: list[Array]) -> list[Array]:
        """The best mixture of the proposals' moves and of single units, and one of the better
        half of its moves, since moves are not quite independent."""
        if self._guide is None:
            return []
        proposer, picked = self._tools.proposer, self._picked
        singles = recombination.tempting_units(proposer, picked, self._unit_gains())
        moves = recombination.moves_towards(proposer, picked, proposals, singles)
        if not moves:
            return []
        gains, checked = self._gains(self._guide, moves, 0), np.zeros(len(moves), dtype=bool)
        mixer = recombination.Mixer(proposer, picked, moves)
        for _ in range(2):
            made = self._mixture(mixer, gains)
            if not len(new := made[~checked[made]]):
                break
            gains[:, new] = self._gains(self._guide, [moves[k] for k in new], _WIDER)
            checked[new] = True
        else:
            gains[:, ~checked & (np.array(list(map(len, moves))) > 1)] = np.nan
            made = self._mixture(mixer, gains)
        gains[:, self._random.permutation(made)[: len(made) // 2]] = np.nan
        gains[:, ~checked] = np.nan
        mixtures = [made, *([self._mixture(mixer, gains)] if len(made) > 1 else [])]
        designs = [recombination.moved(picked, moves, own) for own in mixtures if len(own)]
        return list(filter(proposer.allows, designs))

    def _gains(self, guide: Guide, moves: list[Array], layers: int) -> Array:
        solver, proposer = self._tools
        whole = [proposer.free[move] for move in moves]
        return estimates(solver, guide, whole, self._executor, layers).gains

    def _mixture(self, mixer: recombination.Mixer, gains: Array) -> Array:
        """If none keeps the constraints, the one that comes nearest."""
        spare = self.chain.spare(self._tools)
        made = mixer.best(gains, spare + 0.1 * np.minimum(spare, 0))
        if len(made) or not (weights := self._urgency()).any():
            return made
        return mixer.best((weights @ gains[1:])[None], spare[:0], tolled=False)
