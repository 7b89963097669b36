"""Seeded random problems that set no numerical key, their truths, and the package's errors on them.

A seed fixes a problem, and its remainder by the number of `KINDS` fixes the kind.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from line_solver import AREA, Animal, Grid, Line, Truth, solve, truth_of
from scipy.optimize import brentq
from scipy.special import jn_zeros

import fem_reserves

LOGISTIC, ALLEE = "r * u * (1 - u / K)", "r * u * (u / A - 1) * (1 - u / K)"
_SIDES = 360
"""Of the polygon that stands for a round habitat. It has the disc's area, and a perimeter that is
longer by 0.001%."""


class Draw:
    """The random scales of one problem. `reach` is √(D/r)."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.uniform = self.random.uniform
        self.width, self.r, self.K = (
            self.spread(5, 500),
            self.spread(0.05, 2),
            self.spread(0.1, 1e3),
        )
        self.reach = self.width * self.spread(1e-3, 1)
        self.breadth = self.width * self.uniform(0.3, 1)
        self.angle = 0.0

    @property
    def D(self):
        return self.r * self.reach**2

    def spread(self, low, high):
        """Log-uniform."""
        return float(low * (high / low) ** self.random.random())

    def chance(self, part=0.5):
        return self.random.random() < part

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def about_one(self):
        """From 2% to 50% to either side."""
        return 1 + self.pick(-1, 1) * self.spread(0.02, 0.5)

    def end(self, steady=0.6):
        """The long run, or else a few generations to a few dozen."""
        return None if self.chance(steady) else _rounded(self.spread(2, 30) / self.r)

    def strip(self):
        """A reserve across the habitat, which may lie against its end."""
        part = self.uniform(0.05, 0.4)
        start = 0.0 if self.chance(0.2) else self.uniform(0.05, 0.95 - part)
        return start * self.width, (start + part) * self.width

    def harvest(self):
        return self.r * self.uniform(0.3, 2)

    def fence(self):
        out = self.spread(0.03, 10) / self.reach
        return out, out * self.pick(0, 1, self.spread(0.2, 3)), self.pick(1.0, self.uniform(0.5, 1))

    def columns(self, count):
        """Make the breadth a whole number of pixels, and return that."""
        rows = round(self.breadth / self.width * count)
        self.breadth = self.width * rows / count
        return rows

    def line(self, round_=False, parameters=None, scale=None, **keys):
        """One logistic species, unless the keys of an `Animal` or a `Line` say otherwise."""
        own = {key: keys.pop(key) for key in list(keys) if key in Animal.__annotations__}
        own = {
            "initial": self.K * self.uniform(0.1, 1),
            "diffusivity": self.D,
            "term": LOGISTIC,
        } | own
        keys = {"animals": {"u": Animal(**own)}, "concave": own["term"] != ALLEE} | keys
        return Line(
            length=self.width / 2 if round_ else self.width,
            breadth=None if round_ else self.breadth,
            scale=scale or self.reach,
            parameters={"r": self.r, "K": self.K} if parameters is None else parameters,
            **keys,
        )

    def case(self, line, keys=None, truth=None):
        """`keys` replace some of those that the line gives, and `truth` its solver."""
        posed = _Posed(line, self.angle)
        keys = posed.keys() | (keys or {})
        ratio = self.reach / self.width
        return Case(ratio, keys, posed.files, truth or partial(solve, line))


@dataclass(frozen=True)
class Case:
    """`ratio` is √(D/r) over the habitat's width. `files` has the text of the keys' files."""

    ratio: float
    keys: dict
    files: dict[str, str] = field(repr=False)
    truth: Callable[[], Truth] = field(repr=False)

    @property
    def is_steady(self):
        return "time.end" not in self.keys

    def scenario(self, folder):
        for name, text in self.files.items():
            (folder / name).write_text(text)
        paths = {
            k: folder / x for k, x in self.keys.items() if isinstance(x, str) and x in self.files
        }
        return fem_reserves.load_scenario(None, self.keys | paths)


def _rounded(x):
    return float(f"{x:.2g}")


def _raster(values, pixel):
    rows, columns = values.shape
    header = f"ncols {columns}\nnrows {rows}\nxllcorner 0\nyllcorner 0\ncellsize {pixel!r}\n"
    return header + "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist())


class _Posed:
    """A line as the keys and files of a scenario. A rectangle is turned by the angle."""

    def __init__(self, line, angle):
        self.line, self.files = line, {}
        self.cos, self.sin = float(np.cos(angle)), float(np.sin(angle))

    def band(self, low, high):
        corners = [(low, 0), (high, 0), (high, self.line.breadth), (low, self.line.breadth)]
        return (np.array(corners) @ [[self.cos, self.sin], [-self.sin, self.cos]]).tolist()

    def outline(self):
        if self.line.breadth is not None:
            return self.band(0, self.line.length)
        step = 2 * np.pi / _SIDES
        points = (
            self.line.length * np.sqrt(step / np.sin(step)) * np.exp(1j * step * np.arange(_SIDES))
        )
        return np.column_stack([points.real, points.imag]).tolist()

    def map(self, name, profile):
        if isinstance(profile, str):
            s = f"({self.cos} * x + {self.sin} * y)" if self.line.breadth else "sqrt(x**2 + y**2)"
            return {"formula": profile.replace("(s)", f"({s})")}
        if not isinstance(profile, np.ndarray):
            return profile
        pixel = self.line.length / len(profile)
        rows = round(self.line.breadth / pixel)
        self.files[f"{name}.asc"] = _raster(np.tile(profile, (rows, 1)), pixel)
        return f"{name}.asc"

    def species(self, name, animal):
        keys = {
            k: self.map(k, getattr(animal, k)) for k in ("initial", "diffusivity", "preference")
        }
        keys |= {"terms.change": animal.term, "harvest": animal.harvest}
        keys |= {"threshold": animal.threshold, "boundary_loss": animal.loss}
        if v := animal.velocity:
            keys["current"] = {"east": v * self.cos, "north": v * self.sin}
        if animal.fence:
            keys["fence"] = dict(
                zip(("gamma_out", "gamma_in", "survival"), animal.fence, strict=True)
            )
        return {f"species.{name}.{key}": x for key, x in keys.items() if x is not None}

    def keys(self):
        line, ring = self.line, self.outline()
        self.files["habitat.geojson"] = json.dumps(
            {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
        )
        keys = {"landscape.habitat": "habitat.geojson", "landscape.crs": "planar"}
        keys |= {f"parameters.{name}": self.map(name, x) for name, x in line.parameters.items()}
        for name, animal in line.animals.items():
            keys |= self.species(name, animal)
        if line.reserve is None:
            keys["design.cells"] = []
        elif line.breadth is None:
            keys["design.discs"] = [[0, 0, line.reserve[1]]]
        else:
            keys["design.polygons"] = [self.band(*line.reserve)]
        if line.is_open:
            lethal_ends = line.breadth and any(one.loss for one in line.animals.values())
            ends = lethal_ends and [self.band(-1, 0), self.band(line.length, line.length + 1)]
            keys["landscape.open_boundary"] = ends or "all"
        if line.end is not None:
            keys |= {"time.end": line.end, "time.save_every": line.end / 5}
        return keys


def strip(d, fenced=False):
    keys = {"harvest": d.harvest(), "threshold": d.K * d.uniform(0.1, 0.6), "end": d.end()}
    return d.case(d.line(reserve=d.strip(), fence=d.fence() if fenced else None, **keys))


def fenced(d):
    return strip(d, fenced=True)


def disc(d):
    keys = {"harvest": d.harvest(), "threshold": d.K * d.uniform(0.1, 0.6), "end": d.end()}
    reserve = 0.0, d.width * d.uniform(0.03, 0.3)
    return d.case(d.line(True, reserve=reserve, fence=d.pick(None, d.fence()), **keys))


def _mosaic(d, shape, contrast):
    """Factors from 1/contrast to 1: two classes of ground, or any value in that range."""
    if d.chance(0.7):
        good = d.random.random(shape) < d.spread(0.05, 0.7)
        good.flat[d.random.integers(good.size)] = True
        return np.where(good, 1.0, 1 / contrast)
    return contrast ** -d.random.random(shape)


def stripes(d):
    count = round(d.spread(10, 200))
    d.columns(count)
    contrast, varied = d.spread(3, 30), d.pick("r", "K", "diffusivity", "preference")
    factors, keys = _mosaic(d, count, contrast), {"end": d.end()}
    if varied == "r":  # The poorest ground is a sink.
        rates = d.r * (factors - d.uniform(0.35, 1) * (1 - factors))
        keys |= {"parameters": {"r": rates, "c": d.r / d.K}, "term": "r * u - c * u**2"}
    elif varied == "K":
        keys["parameters"] = {"r": d.r, "K": d.K * factors}
    else:
        keys[varied] = factors * (d.D if varied == "diffusivity" else 1)
    if varied == "diffusivity" or d.chance(0.3):
        keys |= {"reserve": d.strip(), "harvest": d.harvest()}
    return d.case(d.line(scale=d.reach / np.sqrt(contrast), **keys))


def patches(d):
    """A plant on maps in two dimensions. Each pixel follows the logistic curve by itself."""
    count, d.reach = round(d.spread(10, 150)), 0.0
    shape, pixel = (d.columns(count), count), d.width / count
    r = d.r * d.pick(np.ones(shape), _mosaic(d, shape, 3))
    K = d.K * _mosaic(d, shape, d.spread(3, 30))
    keys = {"harvest": d.r * d.uniform(0.1, 0.8), "threshold": d.K * d.uniform(0.1, 0.5)}
    line = d.line(reserve=d.strip(), end=d.end(), **keys)
    plant, edges = line.animals["u"], pixel * np.arange(count + 1)
    inside = pixel * np.diff(np.clip(edges, *line.reserve))

    def density(net):
        if line.end is None:
            return K * np.maximum(net, 0) / r
        return 1 / (
            np.exp(-net * line.end) / plant.initial - r / K * np.expm1(-net * line.end) / net
        )

    kept, cut = density(r), density(r - plant.harvest)
    reserve, outside = float((kept * inside).sum()), float((cut * (pixel**2 - inside)).sum())
    values = {"u_total": reserve + outside, "u_reserve": reserve, "u_outside": outside}
    values["u_yield"] = plant.harvest * outside
    values[AREA] = float(((cut >= plant.threshold) * (pixel**2 - inside)).sum())
    habitat = line.area_to(line.length)
    truth = partial(truth_of, values, {"u": plant.initial * habitat}, habitat, line.end is None)
    case = d.case(line, {"parameters.r": "r.asc", "parameters.K": "K.asc"}, truth)
    return replace(
        case, files=case.files | {"r.asc": _raster(r, pixel), "K.asc": _raster(K, pixel)}
    )


def washout_speed(r, reach, length):
    """The current that just empties a stretch with open ends."""
    angle = brentq(lambda x: x - length * np.cos(x) / (2 * reach), 0, np.pi / 2)
    return float(2 * r * reach * np.sin(angle))


def current(d):
    keys = d.pick({}, {"reserve": d.strip(), "harvest": d.harvest()})
    low, high = keys.get("reserve", (0, d.width))
    keys["velocity"] = washout_speed(d.r, d.reach, high - low) * d.about_one()
    return d.case(d.line(is_open=True, busy=(0, d.width), end=d.end(0.7), **keys))


def lethal(d):
    """Half are near the critical size, which few would be by chance."""
    round_, loss = not d.angle and d.chance(0.4), np.inf
    if d.chance():
        d.reach = float(d.width / (2 * jn_zeros(0, 1)[0] if round_ else np.pi) * d.about_one())
    elif d.chance():
        loss = d.spread(0.3, 10) / d.reach
    return d.case(d.line(round_, is_open=True, loss=loss, end=d.end(0.7), threshold=0.3 * d.K))


def _front(d, speed, scale, steady=False, **keys):
    """From a full stretch at one end, for up to a hundred generations, and short of the far end."""
    tenths = int(d.random.integers(1, 5))
    start = d.width * tenths / 10
    if d.angle:
        initial = f"{d.K / 2} * (1 - tanh(((s) - {start}) / {scale / 2}))"
    else:
        initial = d.K * (np.arange(10) < tenths)
        d.columns(10)
    room = (d.width - start if speed > 0 else start) * d.uniform(0.3, 0.8)
    end = _rounded(min(max(room / abs(speed), 1 / d.r), d.uniform(20, 100) / d.r))
    margin = 3 * np.sqrt(d.D * end) + 5 * scale
    busy = start + min(speed * end, 0) - margin, start + max(speed * end, 0) + margin
    keys |= {"end": None, "busy": (0, d.width)} if steady else {"end": end, "busy": busy}
    return d.line(initial=initial, threshold=d.K / 2, scale=scale, **keys)


def fisher(d):
    return d.case(_front(d, 2 * d.r * d.reach, d.reach))


def allee(d):
    """The front advances if A is under K/2, and else retreats."""
    part = d.pick(d.uniform(0.1, 0.45), d.uniform(0.1, 0.45), d.uniform(0.55, 0.7))
    speed, steady = d.r * d.reach * np.sqrt(2 / part) * (0.5 - part), d.chance(0.3)
    keys = {"term": ALLEE, "parameters": {"r": d.r, "K": d.K, "A": part * d.K}}
    line = _front(d, speed, float(d.reach * np.sqrt(part)), steady, **keys)
    if not steady or d.reach > 0.01 * d.width:
        return d.case(line)
    habitat = line.area_to(line.length)
    covered = habitat * (part < 0.5)
    values = {"u_total": d.K * covered, "u_reserve": 0.0, "u_outside": d.K * covered, AREA: covered}
    grid = Grid(line, 1)
    start = float(grid.initial[0] @ grid.areas)
    return d.case(line, truth=partial(truth_of, values, {"u": start}, habitat, True))


def release(d):
    """Animals set free at the centre of a round habitat. Or anywhere in a rectangle while they are
    too few to compete, so that their sum across it obeys the equation on a line."""
    sigma, end = d.breadth * d.spread(0.003, 0.05), _rounded(d.spread(2, 30) / d.r)
    far, scale = 6 * sigma + 2 * d.r * d.reach * end + 5 * np.sqrt(d.D * end), min(sigma, d.reach)
    if d.chance(0.6):
        keys = {"initial": f"{d.K * d.uniform(0.4, 2)} * exp(-(s)**2 / {2 * sigma**2})"}
        if d.chance(0.4):
            keys |= {
                "term": ALLEE,
                "parameters": {"r": d.r, "K": d.K, "A": d.K * d.uniform(0.1, 0.3)},
            }
        busy = 0, far if sigma > d.reach / 4 else 6 * sigma
        return d.case(d.line(True, scale=scale, busy=busy, end=end, threshold=d.K / 2, **keys))
    x, y = (d.uniform(6 * sigma, side - 6 * sigma) for side in (d.width, d.breadth))
    count, along = d.spread(10, 500), f"exp(-((s) - {x})**2 / {2 * sigma**2})"
    keys = {"term": "r * u", "parameters": {"r": d.r}, "end": _rounded(d.uniform(1, 5) / d.r)}
    keys |= {"reserve": d.strip(), "harvest": d.harvest(), "busy": (x - 6 * sigma, x + 6 * sigma)}
    summed = f"{count / (np.sqrt(2 * np.pi) * sigma * d.breadth)} * {along}"
    spot = (
        f"{count / (2 * np.pi * sigma**2)} * exp(-((x - {x})**2 + (y - {y})**2) / {2 * sigma**2})"
    )
    return d.case(
        d.line(initial=summed, scale=scale, **keys), {"species.u.initial": {"formula": spot}}
    )


def pair(d):
    """A harvested species with a predator, a competitor or its own larvae, or one that flees from
    another that stays put."""
    r, K, keys = d.r, d.K, {}
    first, other = (
        Animal(K * d.uniform(0.1, 1), d.D, LOGISTIC, d.harvest()),
        d.D * d.spread(0.3, 10),
    )
    match d.pick("predator", "competitor", "larvae", "flight"):
        case "predator":
            attack, death = r / K * d.spread(1, 10), r * d.spread(0.2, 1)
            gain = death / (K * d.uniform(0.2, 1.1))
            first = replace(first, term=f"{LOGISTIC} - {attack} * u * v")
            second = Animal(0.2 * r / attack, other, f"{gain} * u * v - {death} * v")
        case "competitor":  # They would coexist if there were no harvest.
            first = replace(first, term=f"r * u * (1 - (u + {d.uniform(0.2, 0.8)} * v) / K)")
            term = f"{d.spread(0.5, 2)} * r * v * (1 - (v + {d.uniform(0.2, 0.8)} * u) / K)"
            second = Animal(K * d.uniform(0.1, 1), other, term)
        case "larvae":
            first = replace(first, diffusivity=0.0, term="r * v * (1 - u / K) - 0.5 * r * u")
            second = Animal(0.1 * K, d.D, f"{d.uniform(1.5, 5)} * r * u - 2 * r * v")
        case _:
            speed = r * d.reach * d.spread(0.1, 1) * min(1, d.width / (10 * d.reach))
            first = replace(first, velocity=-speed)
            second = Animal(f"{K * d.spread(1e-4, 1)} * (1 + (s) / {d.width})", 0.0, "0 * v")
            keys = {"species.u.current": None, "species.u.taxis.v": -speed}
    own = {"reserve": d.strip(), "end": d.end(), "busy": (0, d.width) if keys else None}
    return d.case(d.line(animals={"u": first, "v": second}, concave=False, **own), keys)


def turned(d):
    d.angle = d.uniform(0.05, 2 * np.pi)
    return d.pick(strip, fenced, current, lethal, fisher, allee, pair)(d)


KINDS = (
    strip,
    fenced,
    disc,
    stripes,
    patches,
    current,
    lethal,
    fisher,
    allee,
    release,
    pair,
    turned,
)


def kind_of(seed):
    return KINDS[seed % len(KINDS)].__name__


def case_of(seed):
    return KINDS[seed % len(KINDS)](Draw(seed))


class Score(NamedTuple):
    """For each outcome: its relative error, and its error over its bar, which is infinite if it has
    no bar. `wrong` lists the verdicts that are wrong and were given as sure."""

    errors: dict[str, float]
    misses: dict[str, float]
    wrong: list[str]
    nodes: int
    seconds: float


def judged(summary, truth, seconds=0.0):
    errors, misses, bars = {}, {}, summary.get("final_error") or {}
    for name, value in truth.values.items():
        found, scale = summary["final"].get(name), truth.scales[name]
        error = np.inf if found is None else abs(found - value)
        # The truth's own doubt, and rounding, are not held against the bar.
        beyond, bar = max(error - truth.doubts[name] - 1e-6 * scale, 0.0), bars.get(name)
        errors[name] = error / scale
        misses[name] = np.inf if bar is None or (beyond and not bar) else beyond / (bar or 1.0)
    said = {name: (summary.get("persists") or {}).get(name) for name in truth.persists}
    wrong = [name for name, lasts in truth.persists.items() if said[name] not in (lasts, None)]
    if truth.persists and summary.get("state") == "cycle":
        wrong.append("stable")
    unsure = summary.get("too_near_to_tell") or ()
    wrong = [verdict for verdict in wrong if verdict not in unsure]
    return Score(errors, misses, wrong, summary.get("nodes", 0), seconds)


def scored(case, truth, folder):
    """Run a case through the public API."""
    command = fem_reserves.steady_state if case.is_steady else fem_reserves.simulate
    start = time.process_time()
    summary = command(case.scenario(folder)).summary
    return judged(summary, truth, time.process_time() - start)
