"""What is left of a model's reactions without the user's names and numbers: places in arrays."""

from typing import Literal, NamedTuple

from fem_reserves.model.description import Tree

Function = Literal["rates", "terms"]
"""`rates` gives `reaction.Rates`. `terms` gives a row for each of `Structure.terms`."""


class Product(NamedTuple):
    """A part of one term of one species: the coefficient in `row` times a `products.Shape`, whose
    constant k is in the row k further on."""

    species: int
    term: int
    row: int
    powers: tuple[int, ...]
    factors: tuple[Tree, ...]


class Structure(NamedTuple):
    species: int
    rows: int
    products: tuple[Product, ...]

    @property
    def terms(self) -> list[tuple[int, int]]:
        """The place of the species and of the term, for each term that there is."""
        return list(dict.fromkeys((p.species, p.term) for p in self.products))
