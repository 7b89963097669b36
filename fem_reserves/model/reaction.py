"""The reactions of a model: the one place where its terms become numbers."""

from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.model import formula
from fem_reserves.model.description import HARVEST, Model, Tree, is_map
from fem_reserves.model.generated import machine_code
from fem_reserves.model.products import APART, ONE, Shape, expanded, with_constants
from fem_reserves.model.structure import Product, Structure
from fem_reserves.runtime.arrays import Array

SAMPLES = 8
"""A product with a fine map inside a nonlinear factor, as in u/(1 + h u), has no exact average. It
stands this many times, each for an equal share of the ground, with that share's own values."""
_ZERO: Tree = ("number", 0.0)


class Rates(NamedTuple):
    """Each species' rate is `source` + `per_capita` × its density, as (species, places). The source
    is made of the products that do not have that density as a factor."""

    source: Array
    per_capita: Array
    jacobian: Array  # (species, species, places)

    def at(self, densities: Array) -> Array:
        return self.source + self.per_capita * densities

    def lagged(self, about: Array) -> tuple[Array, Array]:
        """A source that is not negative and a per-capita rate, which keep a density positive
        however long the step. A negative source joins the per-capita rate, as Patankar's does."""
        loss = np.minimum(self.source, 0) / np.where(about > 0, about, np.inf)
        return np.maximum(self.source, 0), self.per_capita + loss


class Coefficients(NamedTuple):
    """The formulas of one product's coefficient and then of the constants in its factors, outside
    the reserves and inside. The product stands `copies` times, from the row `first`.

    Where a species' preference p varies, its density w does too, and it is w/p that is even. So p
    multiplies w in these formulas, under its `preference_name`. `degrees` says how often, as
    (formulas, species), and their means are to be divided as often by the mean of p."""

    key: str
    first: int
    copies: int
    trees: tuple[tuple[Tree, ...], tuple[Tree, ...]]
    degrees: Array


def preference_name(species: int) -> str:
    """No user's name has a space."""
    return f"preference {species}"


class Harvests(NamedTuple):
    """For each harvested species: its place, the row of the coefficients that holds −F, and δ."""

    species: Array
    rows: Array
    displaced: Array


@dataclass(frozen=True, eq=False)
class Reaction:
    """Its methods take densities as (species, places) and coefficients as (rows, places)."""

    structure: Structure
    coefficients: tuple[Coefficients, ...]
    terms: tuple[str, ...]
    blow_up_remedy: str
    harvests: Harvests

    @classmethod
    def of(cls, model: Model) -> Self:
        """A product that only one side of the fence has gets the coefficient 0 on the other."""
        places = {kind.name: s for s, kind in enumerate(model.species)}
        places |= dict.fromkeys(model.moving, APART)
        terms = list(model.term_signs)
        found: dict[tuple[int, str, Shape, int], list[tuple[Tree, ...]]] = {}

        likes = [[side.preference for side in kind.sides] for kind in model.species]
        varied = [s for s, own in enumerate(likes) if any(map(callable, own))]
        patchy = [s for s, own in enumerate(likes) if any(map(is_map, own))]
        symbols: list[Tree] = [("name", preference_name(s)) for s in range(len(likes))]

        def weighted(shape: Shape, c: Tree) -> tuple[Tree, Shape, list[Tree]]:
            for s in shape.powers:
                c = ("*", c, symbols[s]) if s in varied else c
            factors = tuple(_preferring(factor, patchy) for factor in shape.factors)
            return c, *_blanked(Shape(shape.powers, factors))

        @cache  # Most terms are the same on both sides.
        def parts(tree: Tree) -> list[tuple[Tree, Shape, list[Tree]]]:
            return [weighted(*one) for one in expanded(tree, places).items()]

        for s, kind in enumerate(model.species):
            for side, traits in enumerate(kind.sides):
                for term, tree in traits.terms.items():
                    for coefficient, blank, constants in parts(tree):
                        for twin in count():  # Shapes may differ only in their constants.
                            trees = found.setdefault((s, term, blank, twin), [(), ()])
                            if not trees[side]:
                                trees[side] = (coefficient, *constants)
                                break
        mapped = {name for side in model.parameters for name in side if is_map(side[name])}
        mapped |= set(map(preference_name, patchy))
        products, coefficients, row = [], [], 0
        for (s, term, shape, _), sides in found.items():
            size = max(map(len, sides))
            outside, inside = (own or (_ZERO, *[ONE] * (size - 1)) for own in sides)
            names = {
                name for tree in (*outside[1:], *inside[1:]) for name in formula.names_in(tree)
            }
            copies = SAMPLES if names & mapped else 1
            key = f"the term {term!r} of {model.species[s].name}"
            degrees = np.array(
                [[tree == p for p in symbols] for tree in sides[0] or sides[1]], dtype=np.int64
            )
            degrees[0, varied] = [shape.powers.count(o) for o in varied]
            coefficients.append(Coefficients(key, row, copies, (outside, inside), degrees))
            for _ in range(copies):
                products.append(Product(s, terms.index(term), row, *shape))
                row += size
        caught = [
            p for p in products if model.species[p.species].harvested and terms[p.term] == HARVEST
        ]
        harvests = Harvests(
            np.array([p.species for p in caught], dtype=np.int64),
            np.array([p.row for p in caught], dtype=np.int64),
            np.array([model.species[p.species].harvest_displaced for p in caught], dtype=float),
        )
        return cls(
            Structure(len(model.species), row, tuple(products)),
            tuple(coefficients),
            tuple(terms),
            model.blow_up_remedy,
            harvests,
        )

    @property
    def degrees(self) -> Array:
        """Those of `Coefficients`, as (rows, species)."""
        none = np.zeros((0, self.structure.species), dtype=np.int64)
        return np.vstack([none, *(np.tile(x.degrees, (x.copies, 1)) for x in self.coefficients)])

    def trees(self, side: int) -> list[Tree]:
        """The formula of each row, outside the reserves (side 0) or inside."""
        return [tree for own in self.coefficients for tree in own.trees[side] * own.copies]

    @property
    def address(self) -> int:
        """Of the machine code that gives `Rates`, for kernels to call. It holds in this process."""
        return int(machine_code(self.structure, "rates").address)

    def rates(self, densities: Array, coefficients: Array) -> Rates:
        count, places = densities.shape
        w, c = (np.ascontiguousarray(x, dtype=float) for x in (densities, coefficients))
        assert count == self.structure.species and c.shape == (self.structure.rows, places)
        out = np.empty((2 + count, count, places))
        machine_code(self.structure, "rates").ctypes(places, *(x.ctypes.data for x in (w, c, out)))
        return Rates(out[0], out[1], out[2:])

    def catches(self, densities: Array, coefficients: Array) -> Array:
        """F w for each harvested species."""
        return 0.0 - coefficients[self.harvests.rows] * densities[self.harvests.species]

    def only(self, term: int, coefficients: Array) -> Array:
        """The coefficients with every term but one switched off, in all species."""
        kept = coefficients.copy()
        kept[[p.row for p in self.structure.products if p.term != term]] = 0.0
        return kept

    def cubic(self, coefficients: Array) -> Array:
        """(c₁, c₂, c₃) of one species whose rate is c₁ w + c₂ w² + c₃ w³, as the thesis's prey's
        is."""
        found = np.zeros((3, *coefficients.shape[1:]))
        for product in self.structure.products:
            assert set(product.powers) == {0} and not product.factors
            found[len(product.powers) - 1] += coefficients[product.row]
        return found


def _preferring(factor: Tree, species: list[int]) -> Tree:
    """With the density of each of these species times its preference."""
    if factor[0] in ("density", "positive") and factor[1] in species:
        return ("*", factor, ("constant", ("name", preference_name(factor[1]))))
    if factor[0] == "constant":
        return factor
    return (
        factor[0],
        *(_preferring(x, species) if isinstance(x, tuple) else x for x in factor[1:]),
    )


def _blanked(shape: Shape) -> tuple[Shape, list[Tree]]:
    """The shape with its constants numbered from 1, and those constants."""
    constants: list[Tree] = []

    def numbered(tree: Tree) -> Tree:
        constants.append(tree)
        return ("constant", len(constants))

    factors = tuple(with_constants(factor, numbered) for factor in shape.factors)
    return Shape(shape.powers, factors), constants
