"""The covering problem as an integer program, which HiGHS solves."""

import time
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, hstack, triu

from fem_reserves.design.fencing import Fencing
from fem_reserves.design.targets.clumps import beside, too_small
from fem_reserves.design.targets.covering import Covering
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import waiting

GAP, _EXACT_UNITS = 0.002, 300
"""A design within that part of the bound will do, unless there are only so many units."""
_SECONDS, _UNITS_PER_SECOND = (35.0, 150.0), 300
"""The time that it takes at most, unless search.time_limit says otherwise."""
_CORE = 2_000
"""Among over twice so many units, only so many are left open once the relaxation is solved."""
_OPEN, _NODES = 120, 5
"""The units that `improved` leaves open, and the nodes of HiGHS's search that it allows."""


class Cover(NamedTuple):
    """`picked` marks the free units, and is empty if no design is possible. `score` is what was
    minimised, and no design has less than the `bound`. `prices` are the relaxation's, of closing
    each feature's gap. If it was `stopped`, that was by Ctrl-C."""

    picked: Array
    score: float
    bound: float
    prices: Array
    stopped: bool = False

    @property
    def is_proven(self) -> bool:
        return self.score <= self.bound + 1e-6 * abs(self.score)


class _Program:
    """Its variables are the units, then each pair of them whose shared edge saves anything, and
    then any `slack` in each target. A pair counts only if both of its units do."""

    def __init__(
        self, covering: Covering, prices: list[Fencing], slack: bool, seconds: float | None
    ) -> None:
        self.covering, self.count, self.stopped = covering, len(covering.free), False
        own = float(np.clip(self.count / _UNITS_PER_SECOND, *_SECONDS))
        self._end, self.highs = time.monotonic() + (seconds or own), highspy.Highs()
        self.highs.silent()
        self.highs.HandleUserInterrupt = seconds != np.inf
        gap = GAP * (self.count > _EXACT_UNITS and not seconds)
        for name, value in {"mip_rel_gap": gap, "mip_abs_gap": 0.0, "threads": 1}.items():
            self.highs.setOptionValue(name, value)
        pairs = coo_array(triu(sum(one.shared for one in prices), 1))
        self._pairs, self._slack = (pairs.row, pairs.col), len(covering.short) * slack
        self.size = self.count + pairs.nnz + self._slack
        self.highs.addVars(self.size, np.zeros(self.size), np.ones(self.size))
        gaps = eye_array(len(covering.short), self._slack)
        self.add(
            hstack([covering.shares.T, csr_array((gaps.shape[0], pairs.nnz)), gaps]), 1.0, np.inf
        )
        for ends in self._pairs:
            units = csr_array(
                (np.ones(pairs.nnz), (np.arange(pairs.nnz), ends)), (pairs.nnz, self.count)
            )
            self.add(hstack([units, -eye_array(pairs.nnz)]), 0.0, np.inf)
        self.cut(covering.small_sets)

    def add(self, rows: csr_array, low: float, high: float) -> None:
        rows, count = csr_array(rows), rows.shape[0]
        limits = np.full(count, low), np.full(count, high)
        self.highs.addRows(count, *limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def cut(self, sets: list[tuple[list[int], list[int]]]) -> None:
        """A unit of a set that is too small needs one of those that touch the set."""
        rows = [[unit, *rim] for own, rim in sets for unit in own]
        if rows:
            starts, values = np.cumsum([0, *map(len, rows)]), np.ones(sum(map(len, rows)))
            values[starts[:-1]] = -1
            self.add(csr_array((values, np.concatenate(rows), starts)), 0.0, np.inf)

    def row(self, price: Fencing) -> Array:
        """A price, by the variables."""
        savings = np.ravel(price.shared[self._pairs]) if len(self._pairs[0]) else np.empty(0)
        return np.concatenate([price.alone, np.multiply(savings, -2), np.zeros(self._slack)])

    def limit(self, price: Fencing, most: float) -> None:
        row = self.row(price)
        scale = abs(row).max() or 1.0
        self.add(csr_array(row[None] / scale), -np.inf, most / scale)

    def pick(self, fewest: int, most: int) -> None:
        if most:
            self.add(csr_array(np.ones((1, self.count))), fewest, most)

    def minimise(self, costs: Array) -> None:
        self._scale = float(np.median(abs(costs[costs != 0]))) if costs.any() else 1.0
        self.highs.changeColsCost(self.size, np.arange(self.size), costs / self._scale)

    @property
    def is_over(self) -> bool:
        return self.stopped or time.monotonic() > self._end

    def _run(self, share: float) -> bool:
        """For that part of the time that is left. Returns whether there is a solution."""
        seconds = max(share * (self._end - time.monotonic()), 1.0)
        self.highs.setOptionValue("time_limit", seconds)
        if seconds == np.inf:  # Only one solve at a time can be interrupted, and this one is short.
            self.highs.run()
        else:
            self._run_until_interrupted()
        return bool(self.highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)

    def _run_until_interrupted(self) -> None:
        """HiGHS must have stopped before Python may, so a second Ctrl-C waits for it too."""
        self.highs.startSolve()
        while True:
            try:
                if self.highs.wait(0.1)[0]:
                    return
            except KeyboardInterrupt:
                self.stopped = True
                self.highs.cancelSolve()

    def relaxed(self) -> tuple[Array, float, Array, Array] | None:
        """The units' fractions, the bound, their reduced costs, and the targets' prices."""
        self.highs.setOptionValue("solver", "ipm" if self.count > 2 * _CORE else "choose")
        self._run(0.8)
        self.highs.setOptionValue("solver", "choose")
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found, bound = self.highs.getSolution(), self.highs.getInfo().objective_function_value
        units, reduced = (np.array(x[: self.count]) for x in (found.col_value, found.col_dual))
        prices = np.array(found.row_dual[: len(self.covering.short)])
        return units, self._scale * bound, self._scale * reduced, self._scale * prices

    def fix(self, units: Array, values: Array) -> None:
        self.highs.changeColsBounds(len(units), units, 1.0 * values, 1.0 * values)

    def whole(self, start: Array | None) -> tuple[Array | None, float]:
        """The best design that it finds, if any, and the bound."""
        every, kind = np.arange(self.count), highspy.HighsVarType.kInteger
        self.highs.changeColsIntegrality(
            self.count, every, np.full(self.count, kind.value, np.uint8)
        )
        if start is not None:
            values = np.concatenate([start, start[self._pairs[0]] & start[self._pairs[1]]])
            self.highs.setSolution(len(values), np.arange(len(values)), 1.0 * values)
        found = self._run(1.0)
        picked = np.array(self.highs.getSolution().col_value[: self.count]) > 0.5 if found else None
        if picked is not None:
            clumps = self.covering.clumps
            small = too_small(clumps, picked)
            self.cut([(x[x < self.count].tolist(), beside(clumps, x).tolist()) for x in small])
        return picked, self._scale * self.highs.getInfo().mip_dual_bound


def cheapest(covering: Covering, price: Fencing, picks: int, seconds: float | None) -> Cover:
    """The design that meets the targets at the least `price`, with so many `picks` unless that is
    0. Each solution of the program is mended if need be, so there is always a design."""
    nothing, prices = np.zeros(len(covering.free), dtype=bool), np.zeros(len(covering.short))
    if not len(nothing):
        return Cover(nothing, 0.0, 0.0, prices)
    program, best, score = _Program(covering, [price], False, seconds), None, np.inf
    program.minimise(program.row(price))
    program.pick(picks, picks)

    def offer(picked: Array) -> None:
        nonlocal best, score
        picked = covering.mended(picked, price.beside(picked))
        picked = picked if picks else covering.pruned(picked, price)
        if picks in (0, picked.sum()) and price.cost(picked) < score:
            best, score = picked, price.cost(picked)

    with waiting("Meeting the targets"):
        bound = float(np.minimum(price.alone - price.shared.sum(axis=1), 0).sum())
        is_whole, relaxed = len(nothing) <= 2 * _CORE, program.relaxed()
        if relaxed:
            fractions, bound, reduced, prices = relaxed
            offer(fractions > 0.5)
            if not is_whole and best is not None:
                doubt = np.where(best == (fractions > 1e-6), abs(reduced), 0.0)
                settled = np.argsort(doubt, kind="stable")[_CORE:]
                program.fix(settled, best[settled])
        else:
            offer(nothing)
        gap = GAP * (len(nothing) > _EXACT_UNITS and not seconds)
        while score > bound + max(gap, 1e-9) * abs(score) or best is None:
            if program.is_over and best is not None:
                break
            picked, own = program.whole(best)
            bound = max(bound, own) if is_whole or not relaxed else bound
            if picked is None:
                break
            offer(picked)
            if not too_small(covering.clumps, picked):
                break
    return Cover(
        nothing[:0] if best is None else best, score, min(bound, score), prices, program.stopped
    )


def improved(
    covering: Covering,
    price: Fencing,
    limits: list[tuple[Fencing, float]],
    picks: int,
    start: Array,
) -> Array | None:
    """A good design for this `price`, that keeps the other `limits` too. Units stay as they are
    where the relaxation is sure that `start` is right. Its work is counted and not timed, so it
    gives the same design on any machine. A reserve may yet be too small."""
    program = _Program(covering, [price, *(own for own, _ in limits)], False, np.inf)
    program.minimise(program.row(price))
    program.pick(picks, picks)
    for limit in limits:
        program.limit(*limit)
    if not (relaxed := program.relaxed()):
        return None
    fractions, _, reduced, _ = relaxed
    doubt = np.where(abs(fractions - start) < 1e-6, abs(reduced), 0.0)
    settled = np.argsort(doubt, kind="stable")[
        max(_OPEN, np.count_nonzero(doubt == 0) + _OPEN // 2) :
    ]
    program.fix(settled, start[settled])
    for name, value in {
        "mip_max_nodes": _NODES,
        "mip_rel_gap": GAP,
        "mip_allow_restart": False,
    }.items():
        program.highs.setOptionValue(name, value)
    return program.whole(start)[0]


def nearest(
    covering: Covering, bill: Fencing, money: float, picks: int, seconds: float | None
) -> Array:
    """The design within the `money` that leaves the least sum of the targets' missing parts."""
    program, features = _Program(covering, [bill], True, seconds), covering.features
    gaps = 1 - (features.held(covering.kept) / (features.targets + 1e-300))[covering.short]
    program.limit(bill, money)
    program.pick(0, picks)
    weights = 1e-6 * program.row(bill) / (money or 1.0)  # Of equals, the cheapest
    weights[len(weights) - len(gaps) :] = gaps
    program.minimise(weights)
    with waiting("Seeking the design that falls least short"):
        while (picked := program.whole(None)[0]) is not None and not program.is_over:
            if not too_small(covering.clumps, picked):
                break
    picked = np.zeros(program.count, dtype=bool) if picked is None else picked
    for nodes in too_small(covering.clumps, picked):
        picked[nodes[nodes < program.count]] = False
    return picked
