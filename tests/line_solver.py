"""Truths for problems that vary along one line or one radius, by finite volumes on graded grids.

It imports nothing from the package. Cells are halved until two Richardson extrapolations agree.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline
from scipy.linalg import eigvalsh_tridiagonal, solve_banded

ACCURACY = 2e-4
AREA = "recovered_area"
_FUNCTIONS = {"exp": np.exp, "tanh": np.tanh, "pi": np.pi}

Profile = float | str | np.ndarray
"""A number, a formula in the distance s along the line, or the values of equal stripes."""


@dataclass(frozen=True)
class Animal:
    """`term` is its whole rate of change, but for the `harvest` outside the reserve. `fence` is
    γ out, γ in and the survival. `loss` is γ at open ends. A fence or a loss is never combined with
    a preference, nor a fence with a velocity."""

    initial: Profile
    diffusivity: Profile
    term: str
    harvest: float = 0.0
    preference: Profile = 1.0
    velocity: float = 0.0
    fence: tuple[float, float, float] | None = None
    loss: float = 0.0
    threshold: float | None = None


@dataclass(frozen=True)
class Line:
    """A rectangle, or with no `breadth` a disc whose radius is the `length`. With no `end` the long
    run is wanted. Densities change over `scale`, at the ends, at jumps and all along `busy`.
    `concave` promises one species whose growth per head falls with its density."""

    length: float
    breadth: float | None
    animals: dict[str, Animal]
    scale: float
    parameters: dict[str, Profile] = field(default_factory=dict)
    reserve: tuple[float, float] | None = None
    is_open: bool = False
    end: float | None = None
    busy: tuple[float, float] | None = None
    concave: bool = False

    def area_to(self, s):
        return np.pi * s**2 if self.breadth is None else self.breadth * s


class Truth(NamedTuple):
    """For each outcome: its value, how far that may be off, and what an error is relative to.
    `persists` is empty for a run in time."""

    values: dict[str, float]
    doubts: dict[str, float]
    scales: dict[str, float]
    persists: dict[str, bool]


def truth_of(values, initial, habitat, steady, doubts=None):
    """An error is relative to the value, but to no less than a thousandth of the species' total, of
    its `initial` total if it dies out, or of the habitat for an area."""
    least = 1e-9 if steady else 1e-3
    lasts = {name: bool(values[f"{name}_total"] > least * x) for name, x in initial.items()}
    wholes = {name: values[f"{name}_total"] if lasts[name] else x for name, x in initial.items()}
    scales = {
        key: max(abs(x), 1e-3 * (habitat if key == AREA else wholes[key.rpartition("_")[0]]))
        for key, x in values.items()
    }
    return Truth(values, doubts or dict.fromkeys(values, 0.0), scales, lasts if steady else {})


def solve(line):
    grids, found, last = (Grid(line, 2**level) for level in range(7)), None, None
    for grid in grids:
        coarse, found = found, grid.outcomes(grid.final())
        if coarse is None:
            continue
        before, last = last, {key: x + (x - coarse[key]) / 3 for key, x in found.items()}
        if before is None:
            continue
        doubts = {key: abs(x - before[key]) for key, x in last.items()}
        initial = dict(zip(line.animals, grid.initial @ grid.areas, strict=True))
        truth = truth_of(last, initial, line.area_to(line.length), line.end is None, doubts)
        if all(doubts[key] <= ACCURACY * truth.scales[key] for key in last):
            return truth
    raise ArithmeticError(f"The extrapolations still differ by {doubts}.")


def _jumps(line):
    """Where a coefficient or the start jumps, and both ends."""
    profiles = [*line.parameters.values()]
    profiles += [x for a in line.animals.values() for x in (a.initial, a.diffusivity, a.preference)]
    places = [0.0, line.length, *(line.reserve or ())]
    for stripes in (x for x in profiles if isinstance(x, np.ndarray)):
        places += list((np.flatnonzero(np.diff(stripes)) + 1) / len(stripes) * line.length)
    return np.unique(places)


def _graded(line, left, right):
    """The faces between two jumps, without the last."""
    low, high = line.busy or (left, left)
    faces = [left]
    while (s := faces[-1]) < right:
        far = min(s - left, right - s, max(low - s, s - high, 0))
        faces.append(s + min(line.scale / 4 + far / 6, line.length / 30, (right - left) / 3))
    return left + (np.array(faces[:-1]) - left) * (right - left) / (faces[-1] - left)


class Grid:
    """Each graded cell is cut into `parts`. Densities are arrays of (species, cells)."""

    def __init__(self, line, parts):
        self.line, self.jumps = line, _jumps(line)
        base = np.concatenate([*(_graded(line, *x) for x in pairwise(self.jumps)), [line.length]])
        steps = np.arange(len(base))
        self.faces = np.interp(np.arange(steps[-1] * parts + 1) / parts, steps, base)
        self.widths, self.areas = np.diff(self.faces), np.diff(line.area_to(self.faces))
        self.centres = self.faces[:-1] + self.widths / 2
        low, high = line.reserve or (0, 0)
        self.inside = (low < self.centres) & (self.centres < high)
        animals = line.animals.values()
        self.initial = np.array([self._mean(one.initial) for one in animals])
        self.harvest = np.outer([one.harvest for one in animals], ~self.inside)
        self.bands = np.array([self._transport(one) for one in animals])
        self._names = _FUNCTIONS | {name: self._mean(x) for name, x in line.parameters.items()}
        self._terms = [compile(one.term, "term", "eval") for one in animals]

    def _mean(self, profile):
        """Over each cell."""
        if isinstance(profile, np.ndarray):
            return profile[(self.centres / self.line.length * len(profile)).astype(int)]
        if not isinstance(profile, str):
            return np.full(len(self.centres), float(profile))
        nodes, weights = np.polynomial.legendre.leggauss(4)
        s = self.centres + np.outer(nodes, self.widths / 2)
        weights = weights[:, None] * (s if self.line.breadth is None else 1)
        return (weights * eval(profile, _FUNCTIONS | {"s": s})).sum(axis=0) / weights.sum(axis=0)

    def _transport(self, animal):
        """The rates of movement, as the three rows that `solve_banded` takes."""
        line, h, v = self.line, self.widths, animal.velocity
        D, p = self._mean(animal.diffusivity), self._mean(animal.preference)
        half = 2 * D / h  # The conductance from a centre to a face.
        left, right = (half * p)[:-1], (half * p)[1:]
        both, weight = left * right / (left + right + 1e-300), h[1:] / (h[:-1] + h[1:])
        # At each face: what leaves the cell on either side, and what of that arrives on the other.
        leaves = np.array([both / p[:-1] + v * weight, both / p[1:] - v * (1 - weight)])
        arrives = leaves.copy()
        for k in np.flatnonzero(np.diff(self.inside)) if animal.fence else ():
            (out, back, survival), cells = animal.fence, slice(k, k + 2)
            rates = D[cells] * np.where(self.inside[cells], out, back)
            crossing = np.array([[1, -survival], [-survival, 1]]) * rates
            net = crossing @ np.linalg.solve(crossing + np.diag(half[cells]), np.diag(half[cells]))
            leaves[:, k], arrives[:, k] = net.diagonal(), (-net[1, 0], -net[0, 1])
        across = 2 * np.pi * self.faces if line.breadth is None else line.breadth + 0 * self.faces
        leaves, arrives, lost = leaves * across[1:-1], arrives * across[1:-1], np.zeros(len(h))
        lost[:-1] += leaves[0]
        lost[1:] += leaves[1]
        for k, outward in ((0, -v), (-1, v)) if line.is_open else ():
            rate = D[k] * min(animal.loss, 1e100) + max(outward, 0)
            lost[k] += across[k] * rate * half[k] / (rate - outward + half[k])
        above, below = arrives[1] / self.areas[:-1], arrives[0] / self.areas[1:]
        return np.array([[0, *above], -lost / self.areas, [*below, 0]])

    def reactions(self, w):
        names = self._names | dict(zip(self.line.animals, w, strict=True))
        return np.array([eval(term, names) for term in self._terms]) - self.harvest * w

    def slope(self, w):
        rates = self.reactions(w) + self.bands[:, 1] * w
        rates[:, :-1] += self.bands[:, 0, 1:] * w[:, 1:]
        rates[:, 1:] += self.bands[:, 2, :-1] * w[:, :-1]
        return rates

    def _jacobian(self, w):
        """Of a single species, by a complex step."""
        return self.bands[0] + np.outer([0, 1, 0], self.reactions(w + 1e-30j).imag * 1e30)

    def growth_when_rare(self):
        above, own, below = self._jacobian(0 * self.initial)
        top = (len(own) - 1,) * 2
        return eigvalsh_tridiagonal(own, np.sqrt(above[1:] * below[:-1]), "i", top)[0]

    def _from_above(self):
        """With concave growth there is at most one positive steady state, and Newton's method falls
        to it from any high density."""
        if self.growth_when_rare() <= 0:
            return 0 * self.initial
        w = np.full_like(self.initial, 1e4 * self.initial.max())
        for _ in range(2000):
            change = solve_banded((1, 1), self._jacobian(w), self.slope(w)[0])
            w = w - change
            if abs(change).max() < 1e-8 * w.max():
                return w
        raise ArithmeticError("Newton's method did not converge.")

    def _marched(self, times, tolerance):
        """Faint densities are followed too, since they pull a front along."""
        count = len(self.initial)
        states, report = odeint(
            lambda y, _: self.slope(y.reshape(-1, count).T).T.ravel(),
            self.initial.T.ravel(),
            [0, *times],
            ml=count,
            mu=count,
            rtol=tolerance,
            atol=1e-30 * self.initial.max(),
            mxstep=100_000,
            full_output=True,
        )
        if "successful" not in report["message"]:
            raise ArithmeticError(report["message"])
        return [y.reshape(-1, count).T for y in states[1:]]

    def final(self):
        if self.line.end is not None:
            return self._marched([self.line.end], 1e-7)[0]
        if self.line.concave:
            return self._from_above()
        earlier, w = self._marched([1e6, 2e6], 1e-5)
        if (abs(w - earlier) @ self.areas > 1e-7 * (w + 1e-9 * self.initial) @ self.areas).any():
            raise ArithmeticError("The march did not settle.")
        return w * (w @ self.areas > 1e-12 * self.initial @ self.areas)[:, None]

    def outcomes(self, w):
        found = {}
        for (name, animal), amounts in zip(self.line.animals.items(), w * self.areas, strict=True):
            inside, outside = amounts[self.inside].sum(), amounts[~self.inside].sum()
            found |= {f"{name}_total": inside + outside}
            found |= {f"{name}_reserve": inside, f"{name}_outside": outside}
            if animal.harvest:
                found[f"{name}_yield"] = animal.harvest * outside
        if threshold := next(iter(self.line.animals.values())).threshold:
            found[AREA] = sum(self._area_above(w[0] - threshold, *x) for x in pairwise(self.jumps))
        return {key: float(x) for key, x in found.items()}

    def _area_above(self, excess, left, right):
        """Between two jumps, and outside the reserve."""
        own = (left < self.centres) & (self.centres < right) & ~self.inside
        if not own.any():
            return 0.0
        curve = CubicSpline(self.centres[own], excess[own])
        cuts = np.array([left, *(s for s in curve.roots() if left < s < right), right])
        return np.diff(self.line.area_to(cuts)) @ (curve(cuts[:-1] + np.diff(cuts) / 2) >= 0)
