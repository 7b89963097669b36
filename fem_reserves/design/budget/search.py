"""The search for the best design within a budget. It proves nothing.

Annealing on a surrogate proposes designs, and only a real solve accepts one. The first surrogates
weigh each unit's capacity for the focal species against fence, at several prices. The best of those
designs are then improved in rounds.
"""

import hashlib
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.design.budget.proposals import Recipe
from fem_reserves.design.budget.rounds import Round, SearchChain, Tools, propose, solve
from fem_reserves.design.budget.surrogate import Surrogate
from fem_reserves.design.objective import Objective
from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import note, progress, waiting

FENCE_PRICES = (0.1, 0.6, 0.0, 0.3, 0.03, 1.2, -0.03, 0.2, 0.06, 0.45)
"""The cost of a side of fence in the first surrogates, as a part of a unit's capacity."""
_USUAL = FENCE_PRICES.index(0.3)
_EXPENSIVE_WORK, _IN_TIME = 15_000, 3
_SLIGHT = 1e-4
"""A relative gain that does not count as one."""
_BATCH = 10
_TRAILING_PATIENCE = 2
_RUGGED = 0.02
_SPENT = (1.0, 0.7, 0.4)
"""Parts of the budget for the first designs, where a constraint may forbid spending it all."""


def is_expensive(work: int) -> bool:
    """Whether a solve with this `DesignSolver.work` costs so much that few should be made."""
    return work >= _EXPENSIVE_WORK


class Effort(NamedTuple):
    """`chains` designs, of `starts`, are each improved for at most `rounds`, and until `patience`
    rounds in a row have gained nothing, or fewer if the chain trails and the goal is not rugged.
    A round checks `checks` estimates by real solves, anneals `width` designs, and solves `solves`
    of those beside their mixtures. With targets, one of them may be `exact`."""

    starts: int
    chains: int
    rounds: int
    patience: int
    width: int
    checks: int
    solves: int
    exact: bool = True

    @classmethod
    def of(cls, solver: DesignSolver, restarts: int) -> "Effort":
        """The more a solve costs, the fewer are made. The chains follow `search.restarts`. In time
        a round's estimates are as dear as its solves, so those are not spared as soon."""
        work = solver.work // (_IN_TIME if solver.marcher.has_no_steady_state else 1)
        chains = max(1, round(min(max(25_000 // work, 1), 4) * restarts / 40))
        if not is_expensive(work):
            return cls(restarts, chains, min(300_000 // work, 60), 7, 12, 8, 12)
        return cls(-(-restarts // 7), chains, min(max(450_000 // work, 6), 30), 3, 4, 0, 0)

    def brief(self) -> "Effort":
        """For a search that starts from the result of another."""
        return self._replace(starts=0, rounds=max(1, self.rounds // 8), patience=2)

    @property
    def steps(self) -> int:
        return self.starts + self.chains * self.rounds * self.width


class OutOfTime(Exception):
    """`search.time_limit` has passed, and the search is saved."""


@dataclass
class Deadline:
    """It lets at least one step be done, so that every rerun makes progress."""

    end: float = math.inf
    _steps: int = 0

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls(time.monotonic() + (seconds or math.inf))

    def allows_step(self) -> bool:
        self._steps += 1
        return self._steps == 1 or time.monotonic() < self.end


class SolvedDesign(NamedTuple):
    """A design that was solved, as marks on the free units. The rest is that of its `State`."""

    picked: Array
    value: float
    merit: float
    measures: Array
    marched: bool = False


def _key(picked: Array) -> bytes:
    return hashlib.sha256(np.packbits(picked).tobytes()).digest()


def _marched(tools: Tools, picked: Array) -> State:
    return tools.solver.marching().solve(tools.proposer.whole(picked))


class Search:
    """`solved` has every design that was solved. Once a direct solve is found to disagree with
    a march, `marches_to_accept` is set: only a march can then accept a design. `report` turns the
    best design into a remark for the progress bar."""

    def __init__(
        self,
        tools: Tools,
        executor: Executor,
        seed: int,
        store: Checkpoints,
        deadline: Deadline | None = None,
    ) -> None:
        self.tools, self._executor, self._seed, self._store = tools, executor, seed, store
        self._deadline = deadline or Deadline()
        self.solved: dict[bytes, SolvedDesign] = {}
        self.chains: list[SearchChain] = []
        self.marches_to_accept, self._offers, self._offers_taken = False, 0, 0
        self.baseline_merit = self._first_merit = math.nan
        self.report: Callable[[SolvedDesign], str] | None = None
        self._resume()

    def beside(self, tools: Tools, name: str) -> "Search":
        """For other limits or another goal."""
        other = Search(tools, self._executor, self._seed, self._store.within(name), self._deadline)
        other.marches_to_accept |= self.marches_to_accept
        return other

    def leaders(self, count: int) -> list[SolvedDesign]:
        """Of equals, the cheapest comes first. If only marches are trusted, a design that was not
        marched is left out when it claims to beat all that were."""
        spent, solved = self.tools.proposer.spent, list(self.solved.values())
        if self.marches_to_accept:
            top = max((one.merit for one in solved if one.marched), default=math.inf)
            solved = [one for one in solved if one.marched or one.merit < top]
        return sorted(solved, key=lambda one: (-one.merit, spent(one.picked)))[:count]

    @property
    def objective(self) -> Objective:
        return self.tools.solver.objective

    @property
    def best(self) -> SearchChain:
        return max(self.chains, key=lambda chain: chain.state.merit)

    @property
    def is_rugged(self) -> bool:
        """Whether the rounds have added much to the gain of the first designs. If not, the
        surrogate suits the goal, and effort can be spared."""
        merit = self.best.state.merit
        return not merit - self._first_merit <= _RUGGED * (merit - self.baseline_merit)

    def _picked(self, state: State) -> Array:
        return state.chosen[self.tools.proposer.free]

    def _record(self, state: State, marched: bool = False) -> None:
        picked, marched = self._picked(state), marched or not self.tools.solver.direct
        self.solved[_key(picked)] = SolvedDesign(
            picked, state.value, state.merit, state.measures, marched
        )

    def tried(self, designs: Iterable[Array | None], near: State | None) -> list[State]:
        """Those that are new, from the best down. One that every chain beats will be discarded."""
        new = {
            _key(one): one for one in designs if one is not None and _key(one) not in self.solved
        }
        merits = [chain.state.merit for chain in self.chains if not self.objective.least]
        cutoff = min(merits, default=-np.inf)
        states = self._executor.all(solve, self.tools, [(x, near, cutoff) for x in new.values()])
        for state in states:
            self._record(state)
        return sorted(states, key=lambda state: -state.merit)

    def _march(self, designs: Sequence[Array]) -> list[State]:
        states = self._executor.all(_marched, self.tools, designs)
        for state in states:
            self._record(state, marched=True)
        return states

    def _accepted(self, found: list[State], merit: float) -> State | None:
        """The first, if it beats this merit."""
        if found and found[0].merit > merit and self.marches_to_accept:
            found = self._march([self._picked(found[0])])
        return found[0] if found and found[0].merit > merit else None

    def _first(self, k: int) -> Surrogate:
        """A surrogate that knows only each unit's capacity."""
        solver, proposer = self.tools
        capacity = solver.unit_capacities[proposer.free]
        if not capacity.any():
            capacity = np.ones(len(capacity))
        b = FENCE_PRICES[k % len(FENCE_PRICES)] * float(np.median(capacity[capacity > 0]))
        worth = proposer.tenure * capacity - b * proposer.rim
        return Surrogate(worth, np.full(len(capacity), np.nan), b)

    def start_at(self, state: State) -> None:
        """Make a design that was found in another way the only chain."""
        if not self.chains:
            self._record(state)
            self._first_merit = state.merit
            self.chains = [SearchChain(state, (self._first(0),), np.empty(0, bool))]

    def _step(self, bar: Any) -> None:
        """Between two pieces of work. A kill or Ctrl-C loses only those since the last save."""
        if self.report and self.solved:
            bar.set_postfix_str(self.report(self.leaders(1)[0]))
        if not self._deadline.allows_step():
            self.save()
            raise OutOfTime
        if self._store.due():
            self.save()

    def begin(self, given: list[Array], effort: Effort, bar: Any) -> None:
        """From designs that are `given`, and from the first surrogates."""
        if self.chains:
            bar.update(effort.starts + len(given))
            return
        proposer = self.tools.proposer
        nothing = np.zeros(len(proposer.free), dtype=bool)
        firsts, recipes = [self._first(k) for k in range(effort.starts)], []
        for k, (worth, _, b) in enumerate(firsts):
            own = Recipe(worth, b, nothing, (self._seed, k), noise=k // len(FENCE_PRICES) / 16)
            recipes.append(
                own._replace(money=self._first_money(k), tolled=not proposer.seeks_least_cost)
            )
        designs = self._executor.all(propose, self.tools, recipes)
        sources = {_key(d): one for d, one in zip(designs, firsts, strict=True) if d is not None}
        designs, best = [*designs, *given], list[State]()
        size = _BATCH * max(1, len(given) // 200)
        for batch in (designs[k : k + size] for k in range(0, len(designs), size)):
            if any(one is not None and _key(one) not in self.solved for one in batch):
                self._step(bar)
            best = sorted(best + self.tried(batch, None), key=lambda state: -state.merit)
            del best[effort.chains :]
            bar.update(len(batch))
        states = {_key(self._picked(state)): state for state in best}
        for one in self._founders(effort.chains):
            key = _key(one.picked)
            state = states.get(key) or solve(self.tools, (one.picked, None, -np.inf))
            first = sources.get(key, self._first(0))
            self.chains.append(SearchChain(state, (first,), np.empty(0, bool)))
        self._first_merit = max((chain.state.merit for chain in self.chains), default=math.nan)

    def _first_money(self, k: int) -> float:
        """If the least cost is sought, the first designs span the costs from that of the targets
        up."""
        proposer = self.tools.proposer
        if not self.objective.least:
            return np.inf
        least = proposer.spent(proposer.holding.start) if proposer.holding else 0.0
        part = 0.5 ** (1 + k % 7) if proposer.seeks_least_cost else _SPENT[k % len(_SPENT)]
        return least + part * (proposer.market.budget - least)

    def _founders(self, count: int) -> list[SolvedDesign]:
        """With constraints, the design that would be best without them is one."""
        solved = [one for one in self.leaders(len(self.solved)) if one.merit > -np.inf]
        whole, boldest = self.tools.proposer.whole, None
        if solved and self.objective.least:
            boldest = max(solved, key=lambda one: self.objective.aim(one.value, whole(one.picked)))
        return solved[:count] + [one for one in solved[count:] if one is boldest]

    def improve(self, effort: Effort, bar: Any) -> None:
        """The chains take turns, so that the effort can go to the one that leads."""
        share = effort.width * effort.chains / max(len(self.chains), 1)
        bar.update(sum(min(chain.rounds, effort.rounds) for chain in self.chains) * share)
        while going := [k for k, chain in enumerate(self.chains) if self._goes_on(chain, effort)]:
            number = min(going, key=lambda k: self.chains[k].rounds)
            self._step(bar)
            self.chains[number] = self._round(self.chains[number], number, effort)
            bar.update(share)
        bar.update(sum(max(effort.rounds - chain.rounds, 0) for chain in self.chains) * share)
        self.save()

    def _goes_on(self, chain: SearchChain, effort: Effort) -> bool:
        """With constraints, a chain that trails may be on its way to keeping them."""
        trails = chain is not self.best and not (self.objective.least or self.is_rugged)
        patience = min(effort.patience, _TRAILING_PATIENCE) if trails else effort.patience
        return chain.rounds < effort.rounds and chain.misses < patience

    def _round(self, chain: SearchChain, number: int, effort: Effort) -> SearchChain:
        seed = self._seed, number, chain.rounds, self._offers_taken
        state, chain = chain.state, replace(chain, rounds=chain.rounds + 1)
        work = Round(self.tools, self._executor, chain, seed)
        if effort.checks:
            work.check(effort.checks)
        proposals = work.annealed(effort.width, effort.exact)
        mixtures = work.recombined(proposals)
        count = max(effort.solves, 2 - len(mixtures))
        found = self.tried([*mixtures, *proposals[:count], *work.resited(effort.width)], state)
        found += self._repaired(work.chain, found, seed)
        better = self._accepted(sorted(found, key=lambda one: -one.merit), state.merit)
        slight = better is None or better.merit - state.merit <= _SLIGHT * abs(state.merit)
        misses = chain.misses + 1 if slight else 0
        return replace(work.chain, state=better or state, misses=misses)

    def _repaired(
        self, chain: SearchChain, found: list[State], seed: tuple[int, ...]
    ) -> list[State]:
        """Of the designs that would be best but for a constraint, the nearest is mended."""
        top = max([chain.state, *found], key=lambda one: one.merit)
        aim = self.tools.solver.aim
        short = [one for one in found if aim(one) > aim(top) and one.densities.size]
        if not (self.objective.least and short) or self.objective.shortfall(top.measures):
            return []
        nearest = max(short, key=lambda one: one.merit)
        work = Round(self.tools, self._executor, chain.moved_to(nearest), seed)
        return self.tried(work.recombined([]), nearest)

    def offer(self, other: SearchChain, effort: Effort, bar: Any) -> bool:
        """Try another search's design, as it is and made to fit these limits. Whether that beat
        the best here; if so it is improved further. A rerun skips the offers that it has had."""
        self._offers += 1
        taken = self._offers > self._offers_taken and self._take(other, effort, bar)
        self._offers_taken = max(self._offers, self._offers_taken)
        if self.chains:
            self.improve_best(effort, bar)
        return taken

    def improve_best(self, effort: Effort, bar: Any) -> None:
        self.chains = [self.best]
        self.improve(effort._replace(chains=1), bar)

    def _take(self, other: SearchChain, effort: Effort, bar: Any) -> bool:
        self._step(bar)
        solver, proposer = self.tools
        other = other.moved_to(solver.rescored(other.state))
        recipe = other.recipe(self.tools, (self._seed, self._offers))
        recipes = [recipe._replace(heat=heat) for heat in (1.0, 0.25) if effort.solves]
        if not self.chains:  # The other's surrogate may hold only near its own design.
            worth, _, b = self._first(_USUAL)
            recipes.append(recipe._replace(worth=worth, fence_cost=b, heat=0.25))
        designs = [
            proposer.fitted(recipe),
            *self._executor.all(propose, self.tools, recipes),
        ]
        own = self.best.state if self.chains else None
        if proposer.allows(recipe.start) and (own is None or other.state.merit > own.merit):
            self._record(own := other.state, marched=self.marches_to_accept)
        better = self._accepted(self.tried(designs, other.state), own.merit if own else -np.inf)
        state = better or own
        if state is None or (self.chains and state is self.best.state):
            return False
        self.chains = [other.moved_to(state)]
        return True

    def require(self, least: tuple[float, ...]) -> None:
        """Change what the constraints come to, and go on from the design that is then best."""
        solver = self.tools.solver.requiring(least)
        self.tools = self.tools._replace(solver=solver)
        for key, one in self.solved.items():
            if one.merit > -np.inf:
                chosen = self.tools.proposer.whole(one.picked)
                self.solved[key] = one._replace(merit=self.objective.merit(one.measures, chosen))
        chain = self.best
        state = solver.rescored(chain.state)
        if (leader := self.leaders(1)[0]).merit > state.merit:
            state = solve(self.tools, (leader.picked, state, -np.inf))
        self.chains = [chain.moved_to(state)]

    def verify(self, effort: Effort) -> bool:
        """Whether a march from the initial data ends where the best design's direct solve did. If
        not, the leaders' values are mended, and the search goes on from the best of those."""
        chain, picked = self.best, self._picked(self.best.state)
        if self.solved[_key(picked)].marched:
            return True
        with waiting("Marching the best design"):
            (state,) = self._march([picked])
        if self.tools.solver.agree(chain.state, state):
            self._record(chain.state, marched=True)
            self.save()
            return True
        with waiting("Marching the leaders"):
            state = self._mended(state, 24 if effort.solves else 4)
        self.marches_to_accept, self.chains = True, [chain.moved_to(state)]
        self.save()
        self.warn()
        with progress("Searching on", (effort := effort.brief()._replace(chains=1)).steps) as bar:
            self.improve(effort, bar)
        return False

    def warn(self) -> None:
        if self.marches_to_accept:
            note(
                "A design has more than one long run: its direct solve ended in another state than "
                "a march from the initial data. So the search's leaders were marched, and it went "
                "on from the best of those. Values further down designs.csv may be of either "
                "state.",
                code="several-stable-states",
            )

    def _mended(self, best: State, most: int) -> State:
        """Marches designs from the top, until none is left above the best of those."""
        for _ in range(most // 2):
            above = [
                one for one in self.solved.values() if not one.marched and one.merit > best.merit
            ]
            above.sort(key=lambda one: -one.merit)
            states = self._march([one.picked for one in above[:2]])
            best = max([best, *states], key=lambda state: state.merit)
        return best

    def save(self) -> None:
        solved, width = self.solved.values(), len(self.objective.names.measures)
        saved: dict[str, Any] = {
            "chains": len(self.chains),
            "designs": [np.packbits(one.picked) for one in solved],
            "values": [(one.value, one.merit) for one in solved],
            "measures": [one.measures if one.measures.size else [np.nan] * width for one in solved],
            "marched": [one.marched for one in solved],
            "marches_to_accept": self.marches_to_accept,
            "first_merit": self._first_merit,
            "offers": self._offers_taken,
            "least": self.objective.least,
        }
        for k, chain in enumerate(self.chains):
            saved |= chain.saved(k)
        self._store.save("designs", saved)

    def _resume(self) -> None:
        if not (saved := self._store.load("designs")):
            return
        solver, proposer = self.tools
        for k, (value, merit) in enumerate(saved["values"].tolist()):
            picked = np.unpackbits(saved["designs"][k], count=len(proposer.free)).astype(bool)
            measures, marched = saved["measures"][k], bool(saved["marched"][k])
            self.solved[_key(picked)] = SolvedDesign(picked, value, merit, measures, marched)
        self.chains = [SearchChain.restored(saved, k) for k in range(int(saved["chains"]))]
        self.marches_to_accept = bool(saved["marches_to_accept"])
        self._offers_taken, self._first_merit = int(saved["offers"]), float(saved["first_merit"])
        self.tools = Tools(solver.requiring(tuple(saved["least"])), proposer)
