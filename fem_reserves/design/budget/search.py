"""The search for the best design within a budget. It proves nothing.

Annealing on a surrogate proposes designs, and only a real solve accepts one. The first surrogates
weigh each unit's capacity for the focal species against fence, at several prices. The best of those
designs are then improved in rounds, with the surrogate calibrated about the design in hand by the
adjoint and patches.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget.proposals import Proposer, Recipe
from fem_reserves.design.budget.surrogate import Surrogate, calibrated
from fem_reserves.design.evaluator import Evaluator, State
from fem_reserves.executor import Executor
from fem_reserves.feedback import log, progress

FENCE_PRICES = (0.1, 0.6, 0.0, 0.3, 0.03, 1.2, -0.03, 0.2, 0.06, 0.45)
"""The cost of a side of fence in the first surrogates, as a part of a unit's capacity."""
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


class Effort(NamedTuple):
    """`chains` designs, of `starts`, are each improved for at most `rounds`, and until `patience`
    rounds in a row have gained nothing. A round checks `width` estimates, and tries as many
    designs."""

    starts: int
    chains: int
    rounds: int
    patience: int
    width: int

    @classmethod
    def of(cls, work: int, restarts: int) -> "Effort":
        """The dearer a solve, the fewer. The number of chains follows `search.restarts`."""
        chains = max(1, round(min(max(25_000 // work, 1), 4) * restarts / 40))
        if work < 15_000:
            return cls(restarts, chains, min(300_000 // work, 80), 9, 12)
        return cls(-(-restarts // 4), chains, min(max(1_300_000 // work, 6), 30), 6, 4)

    @property
    def steps(self) -> int:
        return self.starts + self.chains * self.rounds * self.width


@dataclass
class SearchChain:
    """One design that the search improves round by round. `seen` is the design at which its
    surrogate was last calibrated."""

    state: State
    surrogate: Surrogate
    seen: Array
    rounds: int = 0
    misses: int = 0

    def saved(self, number: int) -> dict[str, Any]:
        own = self.state._asdict() | self.surrogate._asdict()
        own |= {"seen": self.seen, "rounds": self.rounds, "misses": self.misses}
        return {f"{name}-{number}": value for name, value in own.items()}

    @classmethod
    def restored(cls, saved: dict[str, Any], number: int) -> Self:
        ending = f"-{number}"
        own = {k.removesuffix(ending): v[()] for k, v in saved.items() if k.endswith(ending)}
        state = State(*(own.pop(name) for name in State._fields))
        return cls(state, Surrogate(*(own.pop(name) for name in Surrogate._fields)), **own)


_SLIGHT = 1e-5
"""A relative gain that does not count as one."""
_MANY = 1_000


class Tools(NamedTuple):
    evaluator: Evaluator
    proposer: Proposer


def _propose(tools: Tools, recipe: Recipe) -> Array | None:
    return tools.proposer.propose(recipe)


def _solve(tools: Tools, job: tuple[Array, State | None, float]) -> State:
    return tools.evaluator.solve(tools.proposer.whole(job[0]), *job[1:])


def _key(picked: Array) -> bytes:
    return hashlib.sha256(np.packbits(picked).tobytes()).digest()


class Search:
    """`met` has the merit of every design that was solved, whose marks are on the free units."""

    def __init__(self, tools: Tools, executor: Executor, seed: int, store: Checkpoints) -> None:
        self._tools, self._executor, self._seed, self._store = tools, executor, seed, store
        self.met: dict[bytes, tuple[Array, float, float]] = {}
        self.chains: list[SearchChain] = []

    def leaders(self, count: int) -> list[tuple[Array, float]]:
        """The best designs and their values. Of equals, the cheapest comes first."""
        spent = self._tools.proposer.spent
        order = sorted(self.met.values(), key=lambda met: (-met[2], spent(met[0])))
        return [(picked, value) for picked, value, _ in order[:count]]

    @property
    def best(self) -> SearchChain:
        return max(self.chains, key=lambda chain: chain.state.merit)

    def _first(self, room: Array, k: int) -> Surrogate:
        """A surrogate that knows only each unit's capacity."""
        room = room if room.any() else np.ones(len(room))
        b = FENCE_PRICES[k % len(FENCE_PRICES)] * float(np.median(room[room > 0]))
        return Surrogate(room - b * self._tools.proposer.rim, np.full(len(room), np.nan), b)

    def start_at(self, picked: Array, room: Array) -> None:
        """Make a design that was found in another way the only chain."""
        self.chains = [
            SearchChain(self.tried([picked], None)[0], self._first(room, 0), np.empty(0, bool))
        ]

    def tried(self, designs: list[Array | None], near: State | None) -> list[State]:
        """Those that are new, from the best down."""
        new = {_key(one): one for one in designs if one is not None and _key(one) not in self.met}
        jobs = [(one, near, near.merit if near else -np.inf) for one in new.values()]
        states = self._executor.all(_solve, self._tools, jobs)
        for (key, one), state in zip(new.items(), states, strict=True):
            self.met[key] = one, state.value, state.merit
        return sorted(states, key=lambda state: -state.merit)

    def begin(self, room: Array, given: list[Array], effort: Effort, bar: Any) -> None:
        """From designs that are `given`, and from the first surrogates."""
        if self._resume():
            bar.update(effort.starts)
            return
        proposer, best = self._tools.proposer, list[tuple[State, Surrogate]]()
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
            best = sorted(best, key=lambda pair: -pair[0].merit)[: effort.chains]
            bar.update(len(own))
        self.chains = [
            SearchChain(*pair, seen=np.empty(0, bool)) for pair in best if pair[0].merit > -np.inf
        ]

    def follow(self, chain: SearchChain, given: list[Array]) -> None:
        """Begin instead with another search's surrogate, about its design."""
        if self._resume():
            return
        start, b = chain.state.chosen[self._tools.proposer.free], chain.surrogate.fence_cost
        worth = chain.surrogate.corrected(start)
        recipes = [Recipe(worth, b, start, (self._seed, k), heat=4.0**-k) for k in range(2)]
        states = self.tried([*given, *self._executor.all(_propose, self._tools, recipes)], None)
        self.chains = [SearchChain(state, chain.surrogate, chain.seen) for state in states[:1]]

    def improve(self, effort: Effort, bar: Any) -> None:
        """A kill or Ctrl-C loses at most the rounds since the last save."""
        self._save()
        for number, chain in enumerate(self.chains):
            bar.update(chain.rounds * effort.width)
            while chain.rounds < effort.rounds and chain.misses < effort.patience:
                self.chains[number] = chain = self._round(chain, number, effort.width)
                bar.update(effort.width)
                if self._store.due():
                    self._save()
            bar.update((effort.rounds - chain.rounds) * effort.width)
        self._save()

    def _round(self, chain: SearchChain, number: int, width: int) -> SearchChain:
        proposer, state = self._tools.proposer, chain.state
        picked, seed = state.chosen[proposer.free], (self._seed, number, chain.rounds)
        chain = replace(chain, rounds=chain.rounds + 1)
        if state.densities.size and not np.array_equal(picked, chain.seen):
            chain.surrogate = self._recalibrated(chain, np.random.default_rng(seed))
            chain.seen = picked
        if state.densities.size:
            chain.surrogate = self._checked(chain, seed, width)
        worth, b = chain.surrogate.corrected(picked), chain.surrogate.fence_cost
        recipes = [
            Recipe(worth, b, picked, (*seed, k), **VARIANTS[k % len(VARIANTS)])
            for k in range((chain.rounds - 1) * width, chain.rounds * width)
        ]
        found = self.tried(self._executor.all(_propose, self._tools, recipes), state)
        gain = found[0].merit - state.merit if found else 0.0
        chain.misses = 0 if gain > _SLIGHT * abs(state.merit) else chain.misses + 1
        return replace(chain, state=found[0]) if gain > 0 else chain

    def _recalibrated(self, chain: SearchChain, random: np.random.Generator) -> Surrogate:
        """Among many units, those that are far from the design keep their worth for a while."""
        evaluator, proposer = self._tools
        picked = chain.state.chosen[proposer.free]
        stale, old = np.ones(len(picked), dtype=bool), chain.surrogate

        def near(marked: Array) -> Array:
            return marked | (proposer.contact @ marked > 0)

        if len(chain.seen):
            old = old._replace(bias=np.where(near(picked != chain.seen), np.nan, old.bias))
            stale = near(picked | chain.seen) if len(picked) > _MANY and chain.rounds % 8 else stale
        return calibrated(old, stale, chain.state, (evaluator, proposer, self._executor), random)

    def _checked(self, chain: SearchChain, seed: tuple[int, ...], count: int) -> Surrogate:
        """Annealing seeks out the units that are misjudged. So the most tempting of the changes
        that it would make are first solved by themselves."""
        proposer, state, surrogate = self._tools.proposer, chain.state, chain.surrogate
        picked, (worth, bias, b) = state.chosen[proposer.free], surrogate
        scout = proposer.propose(Recipe(surrogate.corrected(picked), b, picked, seed, heat=0.3))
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
        return Surrogate(worth, bias, b)

    def _save(self) -> None:
        saved: dict[str, Any] = {"lanes": len(self.chains)}
        saved["designs"] = [np.packbits(picked) for picked, _, _ in self.met.values()]
        saved["values"] = [met[1:] for met in self.met.values()]
        for k, chain in enumerate(self.chains):
            saved |= chain.saved(k)
        self._store.save("search", saved)

    def _resume(self) -> bool:
        if not (saved := self._store.load("search")):
            return False
        for bits, (value, merit) in zip(saved["designs"], saved["values"].tolist(), strict=True):
            picked = np.unpackbits(bits, count=len(self._tools.proposer.free)).astype(bool)
            self.met[_key(picked)] = picked, value, merit
        self.chains = [SearchChain.restored(saved, k) for k in range(int(saved["lanes"]))]
        log.info("Resuming the search: %s designs are solved.", f"{len(self.met):,}")
        return True


_LEVELS = (0.75, 0.5, 0.25, 0.1, 1.25, 1.5)
"""As parts of the budget, or of the number of units. Each starts from the one nearer to 1."""


class Level(NamedTuple):
    """`picked` marks the free units, and `value` is on the search's mesh."""

    share: float
    picked: Array
    value: float


def spending_levels(
    tools: Tools, best: SearchChain, executor: Executor, seed: int, store: Checkpoints
) -> list[Level]:
    """Each has a short search of its own, so it may fall a little short of its best."""
    evaluator, proposer = tools
    market, whole = proposer.market, Effort.of(evaluator.work, 1)
    effort = whole._replace(starts=0, rounds=max(2, whole.rounds // 10), patience=2)
    limits = {share: (share * market.budget, 0) for share in _LEVELS}
    if market.picks:
        counts = [
            int(np.floor(market.picks * s) if s < 1 else np.ceil(market.picks * s)) for s in _LEVELS
        ]
        limits = {n / market.picks: (market.budget, n) for n in counts if 0 < n <= len(market.cost)}
    chain, levels = best, list[Level]()
    with progress("Spending less and more", len(limits) * effort.steps) as bar:
        for share, limit in limits.items():
            own = Tools(evaluator, proposer.limited(*limit))
            search = Search(own, executor, seed, store.within(f"level-{share:g}"))
            chain = best if share > 1 and not any(level.share > 1 for level in levels) else chain
            search.follow(chain, [] if market.picks else [np.zeros(len(market.cost), dtype=bool)])
            search.improve(effort, bar)
            if search.chains:
                chain = search.chains[0]
                levels.append(Level(share, *search.leaders(1)[0]))
    return sorted(levels, key=lambda level: level.share)
