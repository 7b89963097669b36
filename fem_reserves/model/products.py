"""A term as a sum of products, each a coefficient times a function of the densities.

r u (1 − u/K) becomes (r) u + (−r/K) u². Two things follow. A map that is finer than the mesh can be
averaged through the coefficients, which is exact where averaging K is not. And every number leaves
the formula, so that one piece of machine code serves all values of the parameters.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from fem_reserves.model.description import Tree
from fem_reserves.model.formula import names_in

ONE: Tree = ("number", 1.0)
APART = -1
_MOST_PRODUCTS = 24
_LONGEST_SUM_POWER, _LARGEST_POWER = 3, 8
_SINGULAR = ("log", "sqrt")
_SIGNED = ("-", "neg", "log", "sin", "cos")


class Shape(NamedTuple):
    """Whole powers of the densities, as each species' place repeated, times `factors` that are no
    such powers. The leaves of those are ("constant", tree) for a part that is free of densities,
    and ("density", s); or ("positive", s), where a density of 0 would give no finite value.

    A divisor that could pass through 0 is ("one_sided", divisor, its initial sign). It has no value
    once its sign has changed, or a step would leap over the pole and carry on."""

    powers: tuple[int, ...] = ()
    factors: tuple[Tree, ...] = ()


Sum = dict[Shape, Tree]
"""Each shape with its coefficient."""


def expanded(tree: Tree, species: Mapping[str, int]) -> Sum:
    """`species` gives the place of each name that is a density. A name whose place is `APART` stays
    out of the coefficients too, as a constant of its own."""
    if species.keys().isdisjoint(names_in(tree)):
        return {Shape(): tree}
    kind, *parts = tree = _without_cancellation(tree)
    if kind == "name" and species[parts[0]] != APART:
        return {Shape((species[parts[0]],)): ONE}
    if kind in ("+", "-", "neg"):
        *first, last = (expanded(part, species) for part in parts)
        signed = last if kind == "+" else {shape: ("neg", c) for shape, c in last.items()}
        return _added([*(first[0].items() if first else ()), *signed.items()])
    found = None
    if kind == "*":
        found = _multiplied(*(expanded(part, species) for part in parts))
    elif kind == "/":
        found = _multiplied(expanded(parts[0], species), _reciprocal(parts[1], species))
    elif kind == "^" and parts[1][0] == "number" and parts[1][1] in range(1, _LARGEST_POWER + 1):
        found = _power(expanded(parts[0], species), int(parts[1][1]))
    return found or {Shape(factors=(_marked(tree, species),)): ONE}


def _added(products: list[tuple[Shape, Tree]]) -> Sum:
    found: Sum = {}
    for shape, c in products:
        found[shape] = ("+", found[shape], c) if shape in found else c
    return found


def _multiplied(left: Sum, right: Sum) -> Sum | None:
    if len(left) * len(right) > _MOST_PRODUCTS:
        return None
    return _added(
        [
            (Shape(tuple(sorted(a.powers + b.powers)), a.factors + b.factors), ("*", c, d))
            for a, c in left.items()
            for b, d in right.items()
        ]
    )


def _power(base: Sum, exponent: int) -> Sum | None:
    """A high power of a sum stays whole, since its expansion would cancel away its digits."""
    found: Sum | None = base if len(base) == 1 or exponent <= _LONGEST_SUM_POWER else None
    for _ in range(exponent - 1):
        found = found and _multiplied(found, base)
    return None if found and max(len(shape.powers) for shape in found) > 32 else found


def _reciprocal(tree: Tree, species: Mapping[str, int]) -> Sum:
    if species.keys().isdisjoint(names_in(tree)):
        return {Shape(): ("/", ONE, tree)}
    return {Shape(factors=(("reciprocal", _marked(tree, species, True, True)),)): ONE}


def _without_cancellation(tree: Tree) -> Tree:
    """Ivlev's 1 − exp(−b u) is 0 in floating point once the prey is rare, but expm1 is not."""
    match tree:
        case ("-", ("number", 1), ("exp", x)):
            return ("neg", ("expm1", x))
        case ("-", ("exp", x), ("number", 1)):
            return ("expm1", x)
        case ("log", ("+", ("number", 1), x)) | ("log", ("+", x, ("number", 1))):
            return ("log1p", x)
    return tree


def _marked(
    tree: Tree, species: Mapping[str, int], positive: bool = False, divides: bool = False
) -> Tree:
    """The tree with the leaves that `Shape` describes."""
    if species.keys().isdisjoint(names_in(tree)):
        return ("constant", tree)
    if divides and tree[0] not in ("*", "/", "^", "neg", "abs", "sqrt"):
        marked = _marked(tree, species, positive)
        sign = ("-", ("step", tree), ("step", ("neg", tree)))
        return ("one_sided", marked, ("constant", sign)) if _signed(tree) else marked
    kind, *parts = _without_cancellation(tree)
    if kind == "name" and species[parts[0]] == APART:
        return ("constant", tree)
    if kind == "name":
        return ("positive" if positive else "density", species[parts[0]])
    if kind == "^" and parts[1][0] == "number" and parts[1][1] in range(1, _LARGEST_POWER + 1):
        return ("power", _marked(parts[0], species, positive, divides), int(parts[1][1]))
    singular = [kind in (*_SINGULAR, "^"), kind == "/"]
    divisor = [
        divides or (kind == "^" and _signed(parts[1])),
        kind == "/" or (divides and kind == "*"),
    ]
    return (
        kind,
        *(_marked(p, species, positive or singular[k], divisor[k]) for k, p in enumerate(parts)),
    )


def _signed(tree: Tree) -> bool:
    """Whether it could be negative although no name in it is."""
    if tree[0] == "number":
        return bool(tree[1] < 0)
    if tree[0] in ("name", "exp", "abs"):
        return False
    return tree[0] in _SIGNED or any(map(_signed, tree[1:]))


def with_constants(factor: Tree, replacement: Callable[[Tree], Tree]) -> Tree:
    """A factor with each ("constant", tree) replaced, from left to right."""
    if factor[0] == "constant":
        return replacement(factor[1])
    parts = (with_constants(p, replacement) if isinstance(p, tuple) else p for p in factor[1:])
    return (factor[0], *parts)
