"""The search for the best design within a budget. It proves nothing.

Annealing on a stand-in proposes designs, and only a real solve accepts one. The first stand-ins
count room for prey against fence, at several prices. The best of those designs are then improved
in rounds, with the stand-in calibrated about the design in hand by the adjoint and patches.
"""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget.appraiser import Appraiser, State
from fem_reserves.design.budget.effort import FENCE_PRICES, VARIANTS, Effort
from fem_reserves.design.budget.guidance import StandIn, calibrated
from fem_reserves.design.budget.lane import Lane
from fem_reserves.design.budget.proposals import Proposer, Recipe
from fem_reserves.executor import Executor
from fem_reserves.feedback import log

_SLIGHT = 1e-5
"""A relative gain that does not count as one."""
_MANY = 1_000


class Tools(NamedTuple):
    appraiser: Appraiser
    proposer: Proposer


def _propose(tools: Tools, recipe: Recipe) -> Array | None:
    return tools.proposer.propose(recipe)


def _solve(tools: Tools, job: tuple[Array, State | None, float]) -> State:
    return tools.appraiser.solve(tools.proposer.whole(job[0]), *job[1:])


def _key(picked: Array) -> bytes:
    return hashlib.sha256(np.packbits(picked).tobytes()).digest()


class Search:
    """`met` has the merit of every design that was solved, whose marks are on the free units."""

    def __init__(self, tools: Tools, executor: Executor, seed: int, store: Checkpoints) -> None:
        self._tools, self._executor, self._seed, self._store = tools, executor, seed, store
        self.met: dict[bytes, tuple[Array, float, float]] = {}
        self.lanes: list[Lane] = []

    def leaders(self, count: int) -> list[tuple[Array, float]]:
        """The best designs and their values. Of equals, the cheapest comes first."""
        spent = self._tools.proposer.spent
        order = sorted(self.met.values(), key=lambda met: (-met[2], spent(met[0])))
        return [(picked, value) for picked, value, _ in order[:count]]

    @property
    def best(self) -> Lane:
        return max(self.lanes, key=lambda lane: lane.state.merit)

    def _first(self, room: Array, k: int) -> StandIn:
        """A stand-in that knows only each unit's room for prey."""
        room = room if room.any() else np.ones(len(room))
        b = FENCE_PRICES[k % len(FENCE_PRICES)] * float(np.median(room[room > 0]))
        return StandIn(room - b * self._tools.proposer.rim, np.full(len(room), np.nan), b)

    def start_at(self, picked: Array, room: Array) -> None:
        """Make a design that was found in another way the only lane."""
        self.lanes = [Lane(self.tried([picked], None)[0], self._first(room, 0), np.empty(0, bool))]

    def tried(self, designs: list[Array | None], near: State | None) -> list[State]:
        """Those that are new, from the best down."""
        new = {_key(one): one for one in designs if one is not None and _key(one) not in self.met}
        jobs = [(one, near, near.merit if near else -np.inf) for one in new.values()]
        states = self._executor.all(_solve, self._tools, jobs)
        for (key, one), state in zip(new.items(), states, strict=True):
            self.met[key] = one, state.value, state.merit
        return sorted(states, key=lambda state: -state.merit)

    def begin(self, room: Array, given: list[Array], effort: Effort, bar: Any) -> None:
        """From designs that are `given`, and from the first stand-ins."""
        if self._resume():
            bar.update(effort.starts)
            return
        proposer, best = self._tools.proposer, list[tuple[State, StandIn]]()
        nothing = np.zeros(len(room), dtype=bool)
        best += [(state, self._first(room, 0)) for state in self.tried([*given], None)]
        for first in range(0, effort.starts, len(FENCE_PRICES)):
            own = [
                self._first(room, k)
                for k in range(first, min(first + len(FENCE_PRICES), effort.starts))
            ]
            recipes = [
                Recipe(
                    one.worth, one.fence_cost, nothing, (self._seed, first + k), noise=first / 160
                )
                for k, one in enumerate(own)
            ]
            designs = self._executor.all(_propose, self._tools, recipes)
            source = {_key(d): one for d, one in zip(designs, own, strict=True) if d is not None}
            best += [(s, source[_key(s.chosen[proposer.free])]) for s in self.tried(designs, None)]
            best = sorted(best, key=lambda pair: -pair[0].merit)[: effort.lanes]
            bar.update(len(own))
        self.lanes = [
            Lane(*pair, seen=np.empty(0, bool)) for pair in best if pair[0].merit > -np.inf
        ]

    def follow(self, lane: Lane, given: list[Array]) -> None:
        """Begin instead with another search's stand-in, about its design."""
        if self._resume():
            return
        start, b = lane.state.chosen[self._tools.proposer.free], lane.stand_in.fence_cost
        worth = lane.stand_in.corrected(start)
        recipes = [Recipe(worth, b, start, (self._seed, k), heat=4.0**-k) for k in range(2)]
        states = self.tried([*given, *self._executor.all(_propose, self._tools, recipes)], None)
        self.lanes = [Lane(state, lane.stand_in, lane.seen) for state in states[:1]]

    def improve(self, effort: Effort, bar: Any) -> None:
        """A kill or Ctrl-C loses at most the rounds since the last save."""
        self._save()
        for number, lane in enumerate(self.lanes):
            bar.update(lane.rounds * effort.width)
            while lane.rounds < effort.rounds and lane.misses < effort.patience:
                self.lanes[number] = lane = self._round(lane, number, effort.width)
                bar.update(effort.width)
                if self._store.due():
                    self._save()
            bar.update((effort.rounds - lane.rounds) * effort.width)
        self._save()

    def _round(self, lane: Lane, number: int, width: int) -> Lane:
        proposer, state = self._tools.proposer, lane.state
        picked, seed = state.chosen[proposer.free], (self._seed, number, lane.rounds)
        lane = replace(lane, rounds=lane.rounds + 1)
        if state.densities.size and not np.array_equal(picked, lane.seen):
            lane.stand_in, lane.seen = self._recalibrated(lane, np.random.default_rng(seed)), picked
        if state.densities.size:
            lane.stand_in = self._checked(lane, seed, width)
        worth, b = lane.stand_in.corrected(picked), lane.stand_in.fence_cost
        recipes = [
            Recipe(worth, b, picked, (*seed, k), **VARIANTS[k % len(VARIANTS)])
            for k in range((lane.rounds - 1) * width, lane.rounds * width)
        ]
        found = self.tried(self._executor.all(_propose, self._tools, recipes), state)
        gain = found[0].merit - state.merit if found else 0.0
        lane.misses = 0 if gain > _SLIGHT * abs(state.merit) else lane.misses + 1
        return replace(lane, state=found[0]) if gain > 0 else lane

    def _recalibrated(self, lane: Lane, random: np.random.Generator) -> StandIn:
        """Among many units, those that are far from the design keep their worth for a while."""
        appraiser, proposer = self._tools
        picked = lane.state.chosen[proposer.free]
        stale, old = np.ones(len(picked), dtype=bool), lane.stand_in

        def near(marked: Array) -> Array:
            return marked | (proposer.contact @ marked > 0)

        if len(lane.seen):
            old = old._replace(bias=np.where(near(picked != lane.seen), np.nan, old.bias))
            stale = near(picked | lane.seen) if len(picked) > _MANY and lane.rounds % 8 else stale
        return calibrated(old, stale, lane.state, (appraiser, proposer, self._executor), random)

    def _checked(self, lane: Lane, seed: tuple[int, ...], count: int) -> StandIn:
        """Annealing seeks out the units that are misjudged. So the most tempting of the changes
        that it would make are first solved by themselves."""
        proposer, state, stand_in = self._tools.proposer, lane.state, lane.stand_in
        picked, (worth, bias, b) = state.chosen[proposer.free], stand_in
        scout = proposer.propose(Recipe(stand_in.corrected(picked), b, picked, seed, heat=0.3))
        (doubtful,) = np.nonzero((picked != (picked if scout is None else scout)) & np.isnan(bias))
        gains = worth + 2 * b * (proposer.contact @ picked)
        ratios = gains[doubtful] / (proposer.market.cost[doubtful] + 1e-300)
        ranks = np.argsort(np.argsort(ratios)) - len(doubtful) / 2
        doubtful = doubtful[np.argsort(np.where(picked[doubtful], ranks, -ranks))[:count]]
        jobs = [(picked ^ (np.arange(len(picked)) == k), state, -np.inf) for k in doubtful]
        bias = bias.copy()
        for k, other in zip(doubtful, self._executor.all(_solve, self._tools, jobs), strict=True):
            real = (other.merit - state.merit) * (-1 if picked[k] else 1)
            bias[k] = real - gains[k] if np.isfinite(real) else 0.0
        return StandIn(worth, bias, b)

    def _save(self) -> None:
        saved: dict[str, Any] = {"lanes": len(self.lanes)}
        saved["designs"] = [np.packbits(picked) for picked, _, _ in self.met.values()]
        saved["values"] = [met[1:] for met in self.met.values()]
        for k, lane in enumerate(self.lanes):
            saved |= lane.saved(k)
        self._store.save("search", saved)

    def _resume(self) -> bool:
        if not (saved := self._store.load("search")):
            return False
        for bits, (value, merit) in zip(saved["designs"], saved["values"].tolist(), strict=True):
            picked = np.unpackbits(bits, count=len(self._tools.proposer.free)).astype(bool)
            self.met[_key(picked)] = picked, value, merit
        self.lanes = [Lane.restored(saved, k) for k in range(int(saved["lanes"]))]
        log.info("Resuming the search: %s designs are solved.", f"{len(self.met):,}")
        return True
