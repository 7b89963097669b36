"""The best mixture of several proposals.

A proposal differs from the design in hand in many separate places, and a real solve says only
whether they gain on the whole. Each place is a move, which its own patch can judge. Moves that do
not touch gain about the sum of their gains, so a linear program picks among them.
"""

from itertools import product

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, diags_array, triu, vstack
from scipy.sparse.csgraph import connected_components

from fem_reserves.design.budget.drafts import divisor
from fem_reserves.design.budget.patches import membership
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.fencing import Fencing
from fem_reserves.runtime.arrays import Array

_SINGLES = 60
_DIVES, _ROUNDED = 4, 10
_NEAR = 0.02
"""The estimates of the gains are no better than this."""


def moves_towards(
    proposer: Proposer, picked: Array, proposals: list[Array], singles: Array
) -> list[Array]:
    """Single units, and the connected groups of free units that each proposal changes."""
    alone = (np.flatnonzero(proposer.own.flipped(picked, k) != picked) for k in singles.tolist())
    moves = {move.tobytes(): move for move in alone}
    for proposal in proposals:
        (changed,) = np.nonzero((proposal != picked) & proposer.is_land)
        if len(changed):
            group = connected_components(proposer.links[changed][:, changed], directed=False)[1]
            order = np.argsort(group, kind="stable")
            for move in np.split(changed[order], np.cumsum(np.bincount(group))[:-1]):
                moves[move.tobytes()] = move
    every, holding = list(moves.values()), proposer.holding
    if holding and holding.covering.clumps.least:
        return [
            x
            for k, x in enumerate(every)
            if holding.is_large_enough(moved(picked, every, np.array([k])))
        ]
    return every


def tempting_units(proposer: Proposer, picked: Array, gains: Array) -> Array:
    """Those most worth adding or dropping alone, for their money and for their effect on each other
    score. `gains` is what each unit adds to the design, as (scores, units)."""
    costs = [*([] if proposer.market.picks else proposer.costs(picked)[-1:]), *-gains[1:]]
    if proposer.market.picks:
        costs.append(np.ones(len(picked)))
    if proposer.toll:
        gains = np.vstack([proposer.aimed(gains[0], picked), gains[1:]])
    units, count = [], _SINGLES // min(proposer.own.stages, 2)
    pairs = [(gains[0], cost) for cost in costs]
    if proposer.seeks_least_cost:
        pairs = [(own, -gains[0]) for own in gains[1:]]
    if holding := proposer.holding:
        useful = holding.shares @ holding.cover.prices
        pairs.append((useful, proposer.costs(picked)[-1]))
    stages = np.arange(proposer.own.purchases).reshape(-1, proposer.own.units)
    for (gain, cost), stage in product(pairs, stages):
        ratios = gain / divisor(cost)
        order = stage[np.argsort(ratios[stage], kind="stable")]
        units += [order[picked[order]][:count], order[~picked[order]][-count:]]
    return np.unique(np.concatenate(units))


class Mixer:
    """Chooses among `moves` that keep the budget, the targets and the number of units, and do not
    touch."""

    def __init__(self, proposer: Proposer, picked: Array, moves: list[Array]) -> None:
        member = membership(moves, len(picked)).astype(float)
        signed = csr_array(member @ diags_array(np.where(picked, -1.0, 1.0)))

        def added(price: Fencing) -> Array:
            return signed @ price.beside(picked) - (signed @ price.shared * signed).sum(axis=1)

        self._rows, self._limits = [*map(added, proposer.bills)], [*proposer.left(picked)]
        toll = proposer.toll
        self._weight = toll.weight if toll else 1.0
        self._tolls: Array = added(toll.price) if toll else np.zeros(len(moves))
        if holding := proposer.holding:
            self._rows += list(-(signed @ holding.shares).toarray().T)
            self._limits += list(-holding.missing(picked))
        if proposer.market.picks:
            counts, missing = signed.sum(axis=1), proposer.market.picks - proposer.count(picked)
            self._rows += [counts, -counts]
            self._limits += [missing, -missing]
        edges, holders = triu(proposer.links).tocoo(), csr_array(member.T)
        clashes = csr_array(vstack([holders, holders[edges.row] + holders[edges.col]]) > 0)
        self._clashes = 1.0 * clashes[np.flatnonzero(np.diff(clashes.indptr) > 1)]

    def best(self, gains: Array, spare: Array, tolled: bool = True) -> Array:
        """The places of the moves to make. `gains` is (scores, moves), and NaN for a move that is
        barred. Each score but the goal may fall by its `spare`."""
        known = np.isfinite(gains.sum(axis=0))
        gains = np.where(known, gains, 0.0)
        rows, limits = np.vstack([*self._rows, -gains[1:]]), np.append(self._limits, spare)
        scales = abs(rows).max(axis=1) + 1e-300
        matrix = csr_array(vstack([csr_array(rows / scales[:, None]), self._clashes]))
        limits = np.append(np.minimum(limits / scales, len(known)), np.ones(self._clashes.shape[0]))
        goal = self._weight * gains[0] - self._tolls if tolled else gains[0]
        goal = goal / (abs(goal).max() + 1e-300)
        return np.flatnonzero(_dive(goal, matrix, limits, known))


def _dive(gains: Array, matrix: csr_array, limits: Array, allowed: Array) -> Array:
    """A good choice of 0 or 1 for each column. The linear program leaves few fractions, and every
    way to round those is tried. Then one is fixed, and it is solved again. SciPy's integer solver
    would do, but it prints to the user's terminal."""
    bounds = np.column_stack([0.0 * allowed, 1.0 * allowed])
    best, record = np.zeros(len(gains)), 0.0 if (limits >= 0).all() else -np.inf
    for _ in range(_DIVES):
        if (x := linprog(-gains, matrix, limits, bounds=bounds, method="highs-ds").x) is None:
            break
        whole, (parts,) = 1.0 * (x > 1 - 1e-6), np.nonzero(abs(x - 0.5) < 0.5 - 1e-6)
        parts = parts[np.argsort(-abs(gains * x)[parts], kind="stable")[:_ROUNDED]]
        choices = np.tile(whole, (2 ** len(parts), 1))
        choices[:, parts] = np.arange(len(choices))[:, None] >> np.arange(len(parts)) & 1
        kept = (limits + 1e-12 >= (matrix @ choices.T).T).all(axis=1)
        totals = np.where(kept, choices @ gains, -np.inf)
        if totals.max() > record:
            best, record = choices[totals.argmax()], totals.max()
        if not len(parts) or gains @ x - record < _NEAR * abs(gains @ x):
            break
        bounds[parts[0]] = x[parts[0]].round()
    return best


def moved(picked: Array, moves: list[Array], made: Array) -> Array:
    design = picked.copy()
    for k in made:
        design[moves[k]] ^= True
    return design
