"""The least and the most that a field can be on each triangle, by interval arithmetic."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.geometry.raster import Raster, sample_weights
from fem_reserves.model.description import Field, Smooth, Tree
from fem_reserves.model.formula import FUNCTIONS
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.formula_maps import Computed, Coordinate

_RATIO = 1.5
"""A root, a logarithm or a reciprocal is gentle while its argument varies by under this factor."""
_WIDTHS = {"exp": 1.0, "expm1": 1.0, "tanh": 0.7, "log1p": 0.3, "step": 0.0}
"""These rising functions are gentle while their arguments vary by no more than this."""
_PIXELS = 0.02
"""The part of a map's range that is in doubt. Errors at the edges of its pixels mostly cancel."""


class Bounds(NamedTuple):
    """Each is a number, or has a value for each triangle. `doubt` is the height of whatever could
    hide between a few samples: it is 0 where each function in a formula is gentle, and so near to
    a polynomial of low degree. A linear formula also has its values at the `corners`, as
    (3, triangles), which keeps the bounds tight on thin triangles that lie at a slant."""

    least: Any
    most: Any
    doubt: Any = 0.0
    corners: Any = None


def extremes(field: Field, corners: Array) -> tuple[Array, Array]:
    """The least and the most on each triangle, given as (n, 3, 2). For a map they are those of the
    pixels that it overlaps. A formula's may be too wide, and are infinite where it has no bound."""
    found = bounds(field, corners)
    return found.least, found.most


@np.errstate(all="ignore")
def bounds(field: Field, corners: Array) -> Bounds:
    """With a value for each triangle."""
    parts = zip(_of_field(field, corners)[:3], (-np.inf, np.inf, np.inf), strict=True)
    return Bounds(*(np.where(np.isnan(x), worst, x) + np.zeros(len(corners)) for x, worst in parts))


def sources(field: Field) -> Iterator[Field]:
    """The maps and the coordinates from which a field is computed."""
    if isinstance(field, Computed):
        for part in field.inputs.values():
            yield from sources(part)
    elif callable(field):
        yield field


def _of_field(field: Field, corners: Array) -> Bounds:
    if not callable(field):
        return linear(np.float64(field))
    if isinstance(field, Smooth):
        return _of_field(field.function, corners)
    if isinstance(field, Coordinate):
        return linear(np.ascontiguousarray(corners[..., field.axis].T))
    if isinstance(field, Raster):
        least, most = field.extremes(corners)
        return Bounds(least, most, _PIXELS * (most - least))
    if isinstance(field, Computed):
        known = {name: _of_field(part, corners) for name, part in field.inputs.items()}
        for name, tree in field.definitions.items():
            known[name] = of_tree(tree, known)
        found = of_tree(field.tree, known)
        return found if field.least == -np.inf else _larger(found, Bounds(field.least, field.least))
    # Any other function can only be sampled.
    samples = np.array([field(one @ corners) for one in (*np.eye(3), *sample_weights(2))])
    return Bounds(samples.min(axis=0), samples.max(axis=0))


def of_tree(tree: Tree, known: Mapping[str, Bounds]) -> Bounds:
    kind = tree[0]
    if kind in ("name", "number"):
        return known[tree[1]] if kind == "name" else linear(np.float64(tree[1]))
    if kind == "*" and tree[1] == tree[2]:
        return _power(of_tree(tree[1], known), 2.0)
    a, b = (*(of_tree(part, known) for part in tree[1:]), None)[:2]
    assert a is not None
    if b is None:
        return _negated(a) if kind == "neg" else _function(kind, a)
    if kind in ("+", "-"):
        return _sum(a, b if kind == "+" else _negated(b))
    if kind in ("*", "/"):
        return _product(a, b if kind == "*" else _power(b, -1.0))
    if kind == "^" and _is_number(b):
        return _power(a, float(b.least))
    if kind == "^":
        return _function("exp", _product(b, _function("log", a)))
    return _larger(a, b) if kind == "max" else _negated(_larger(_negated(a), _negated(b)))


def linear(corners: Any) -> Bounds:
    ends = (corners.min(axis=0), corners.max(axis=0)) if np.ndim(corners) else (corners, corners)
    return Bounds(*ends, 0.0, corners)


def _is_number(a: Bounds) -> bool:
    return np.ndim(a.least) == 0


def _negated(a: Bounds) -> Bounds:
    return Bounds(-a.most, -a.least, a.doubt, None if a.corners is None else -a.corners)


def _sum(a: Bounds, b: Bounds) -> Bounds:
    if a.corners is not None and b.corners is not None:
        return linear(a.corners + b.corners)
    return Bounds(a.least + b.least, a.most + b.most, a.doubt + b.doubt)


def _product(a: Bounds, b: Bounds) -> Bounds:
    if _is_number(a) or _is_number(b):
        factor, a = (a.least, b) if _is_number(a) else (b.least, a)
        if factor == 0 or a.corners is not None:
            return linear(factor and factor * a.corners)
        a = a if factor > 0 else _negated(a)
        return Bounds(*(abs(factor) * x for x in a[:3]))
    ends = [x * y for x in a[:2] for y in b[:2]]
    doubt = a.doubt * np.maximum(-b.least, b.most) + b.doubt * np.maximum(-a.least, a.most)
    return Bounds(np.fmin.reduce(ends), np.fmax.reduce(ends), doubt)


def _larger(a: Bounds, b: Bounds) -> Bounds:
    least, most = np.maximum(a.least, b.least), np.maximum(a.most, b.most)
    kink = np.maximum(np.minimum(a.most - b.least, b.most - a.least), 0)
    doubt = kink + np.where(a.most > b.least, a.doubt, 0) + np.where(b.most > a.least, b.doubt, 0)
    return Bounds(least, most, np.minimum(doubt, most - least))


def _mapped(a: Bounds, least: Any, most: Any, gentle: Any) -> Bounds:
    """A function of a. Where it is gentle, the same part of its range is in doubt as of a's."""
    if _is_number(a):
        return linear(np.float64(least))
    part = np.where(gentle, np.minimum(a.doubt / (a.most - a.least + 1e-300), 1), 1)
    return Bounds(least, most, np.where(most == least, 0, part * (most - least)))


def _power(a: Bounds, n: float) -> Bounds:
    if n % 1:
        a = Bounds(np.maximum(a.least, 0), *a[1:3])
    first, last, crosses = a.least**n, a.most**n, (a.least < 0) & (a.most >= 0)
    least, most = np.minimum(first, last), np.maximum(first, last)
    if n > 0 and n % 2 == 0:
        least = np.where(crosses, 0, least)
    elif n < 0:
        least, most = (
            np.where(crosses & (n % 2 == 1), -np.inf, least),
            np.where(crosses, np.inf, most),
        )
    spread = abs(np.log(a.most / a.least))
    return _mapped(a, least, most, n in range(5) or spread <= min(np.log(_RATIO), 1 / abs(n)))


def _function(name: str, a: Bounds) -> Bounds:
    apply, width = FUNCTIONS[name].apply, a.most - a.least
    if name == "sqrt":
        return _power(a, 0.5)
    if name == "abs":
        found = _larger(a, _negated(a))
        return found._replace(least=np.maximum(found.least, 0))
    if name == "log":
        return _mapped(a, apply(np.maximum(a.least, 0)), apply(a.most), a.most <= _RATIO * a.least)
    first, last = apply(a.least), apply(a.most)
    if name in _WIDTHS:
        return _mapped(a, first, last, width <= _WIDTHS[name])
    crest = np.pi / 2 if name == "sin" else 0.0
    high, low = (~((at - a.least) % (2 * np.pi) > width) for at in (crest, crest + np.pi))
    least, most = (
        np.where(low, -1, np.minimum(first, last)),
        np.where(high, 1, np.maximum(first, last)),
    )
    return _mapped(a, least, most, width <= 1)
