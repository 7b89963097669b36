"""Formulas as data: the user's text is parsed into a `Tree`, and is never executed.

    sum     = product (("+" | "-") product)*
    product = signed (("*" | "/") signed)*
    signed  = ("+" | "-") signed | atom ("^" signed)?
    atom    = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"

No accepted tree is deeper than `limits.FORMULA_DEPTH`, so recursion over one is safe.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fem_reserves.model.description import Tree
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError, did_you_mean


class FormulaError(InputError):
    """A formula that is refused. The message reads on from the name of its key."""


class Function(NamedTuple):
    """A function that is not `public` may be in a tree that we build, but not in a user's text."""

    apply: Callable[..., Any]
    arguments: int = 1
    public: bool = True


FUNCTIONS: dict[str, Function] = {
    "exp": Function(np.exp),
    "log": Function(np.log),
    "sqrt": Function(np.sqrt),
    "sin": Function(np.sin),
    "cos": Function(np.cos),
    "tanh": Function(np.tanh),
    "abs": Function(np.abs),
    "min": Function(np.minimum, 2),
    "max": Function(np.maximum, 2),
    "expm1": Function(np.expm1, public=False),
    "log1p": Function(np.log1p, public=False),
    "step": Function(lambda x: np.heaviside(x, 0.0), public=False),
}
_PUBLIC = [name for name, function in FUNCTIONS.items() if function.public]
_OPERATORS: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+\-−]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),[0-9]")
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_PLAIN_DIGITS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")
_SIGNS = {sign: sign for sign in "+-*/^(),"} | dict.fromkeys("−–", "-")
_SIGNS |= dict.fromkeys("×·⋅∙∗", "*") | dict.fromkeys("÷∕⁄", "/")
_SIGN_REMEDIES = {
    "[]{}": "Use round brackets.",
    "√": "Write sqrt(...).",
    "|": "Write abs(...).",
    "=": "Give only the right-hand side of the equation.",
    "<>≤≥?": "There are no comparisons. Use min, max or tanh for a switch.",
    "%": "Write a percentage as a fraction, such as 0.05.",
    "—‐‑": "Type a minus as -.",
    "₀₁₂₃₄₅₆₇₈₉": "Type a subscript as a plain digit, as in k1.",
    "∂∇": "Movement is set by the keys diffusivity and taxis.",
    ";": "Separate arguments with commas.",
}
_CALL_REMEDIES = {
    "ln": "Write log, which is the natural logarithm.",
    "log10": "Write log(a) / log(10).",
    "pow": "Write a^b.",
    "tan": "Write sin(a) / cos(a).",
}
_USE_A_POINT = "Write decimals with a point, as in 0.5."


def parse(text: str, known_names: Iterable[str]) -> Tree:
    """The tree of a formula in these names. Raises `FormulaError`, and nothing else."""
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(
            f"has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}. "
            "Split it into several terms or parameters."
        )
    if not text.strip():
        raise FormulaError("is empty. Give a formula or a number.")
    return _Parser(text, list(known_names)).formula()


@lru_cache(maxsize=4096)
def names_in(tree: Tree) -> frozenset[str]:
    """The names that a formula reads."""
    if tree[0] in ("name", "number"):
        return frozenset(tree[1:] if tree[0] == "name" else ())
    return frozenset().union(*map(names_in, tree[1:]))


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """A formula's value, given a number or an array for each name. It may be NaN or infinite."""
    with np.errstate(all="ignore"):
        return _value(tree, values)


def _value(node: Tree, values: Mapping[str, Any]) -> Any:
    """As a closure that calls itself, it would keep the arrays until cycles are next collected."""
    kind = node[0]
    if kind in ("number", "name"):
        return np.asarray(node[1] if kind == "number" else values[node[1]], dtype=float)[()]
    apply = _OPERATORS[kind] if kind in _OPERATORS else FUNCTIONS[kind].apply
    return apply(*(_value(part, values) for part in node[1:]))


def is_name(text: str) -> bool:
    """Whether a formula can refer to this. Python allows "·" in a name, but here it multiplies."""
    return text.isidentifier() and _SIGNS.keys().isdisjoint(text)


def nearest_name(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest name, and first one that differs only in case or form."""

    def folded(word: str) -> str:
        return unicodedata.normalize("NFKC", word).casefold()

    known = list(known)
    twin = next((other for other in known if folded(other) == folded(name)), None)
    return (
        f"Names are case-sensitive. Did you mean {twin!r}?" if twin else did_you_mean(name, known)
    )


class _Token(NamedTuple):
    kind: str  # "number", "name", "end", or the sign itself
    text: str
    place: int


class _Node(NamedTuple):
    """A tree, with what the limits need to know of it.

    `value` is None if it reads a name. `degree` is the product of the constant exponents around
    its most raised part, and `tower` the number of powers that are stacked in its exponents.
    """

    tree: Tree
    value: float | None = None
    depth: int = 1
    degree: float = 1.0
    tower: int = 0


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, known: list[str]) -> None:
        self.text, self.known = text, known
        self.tokens = list(self._scan())
        self.position = self.nesting = 0

    def _refuse(self, fault: str, place: int, remedy: str) -> NoReturn:
        start, end = max(0, place - 30), place + 30
        before, after = "..." if start > 0 else "", "..." if end < len(self.text) else ""
        shown = before + self.text[start:end] + after
        where = f"character {place + 1}" if place < len(self.text) else "the end"
        raise FormulaError(f"has {fault} at {where} of {shown!r}. {remedy}")

    def _scan(self) -> Iterator[_Token]:
        text, place = self.text, 0
        while place < len(text):
            sign, end = text[place], place + 1
            if found := _NUMBER.match(text, place):
                end = found.end()
                yield _Token("number", found[0], place)
            elif found := _SUPERSCRIPT.match(text, place):
                end = found.end()
                yield _Token("^", found[0], place)
                if sign == "⁻":
                    yield _Token("-", sign, place)
                yield _Token("number", found[0].lstrip("⁻"), place)
            elif text.startswith("**", place):
                end += 1
                yield _Token("^", "**", place)
            elif sign in _SIGNS:
                yield _Token(_SIGNS[sign], sign, place)
            elif is_name(sign):
                while end < len(text) and is_name("_" + text[end]):
                    end += 1
                yield _Token("name", text[place:end], place)
            elif not sign.isspace():
                remedies = (remedy for signs, remedy in _SIGN_REMEDIES.items() if sign in signs)
                usual = (
                    "A formula has only numbers, names, + - * / ^, round brackets and functions."
                )
                self._refuse(f"the sign {sign!r}", place, next(remedies, usual))
            place = end
        yield _Token("end", "", len(text))

    @property
    def _next(self) -> _Token:
        return self.tokens[self.position]

    def _take(self, *kinds: str) -> _Token | None:
        token = self._next
        if token.kind not in kinds:
            return None
        self.position += 1
        return token

    def formula(self) -> Tree:
        node = self._sum()
        if self._next.kind != "end":
            self._unexpected()
        return node.tree

    def _unexpected(self) -> NoReturn:
        """Refuse what follows a complete expression."""
        before, token = self.tokens[self.position - 1], self._next
        if token.kind == ")":
            self._refuse("a bracket that was never opened", token.place, "Remove it, or add a (.")
        if token.kind == ",":
            self._refuse_decimal_comma(token)
            self._refuse("a comma", token.place, "Only min and max take several arguments.")
        if before.kind == token.kind == "number":
            self._refuse("two numbers in a row", token.place, "Write one, as in 1000.5.")
        self._no_product(before, token)

    def _no_product(self, before: _Token, token: _Token) -> NoReturn:
        remedy = f"Write a product with *, as in {before.text[:40]} * {token.text[:40]}"
        self._refuse("no operator", token.place, remedy + ("...)." if token.kind == "(" else "."))

    def _refuse_decimal_comma(self, comma: _Token) -> None:
        if _DECIMAL_COMMA.match(self.text, comma.place):
            self._refuse("a decimal comma", comma.place, _USE_A_POINT)

    def _sum(self) -> _Node:
        node = self._product()
        while sign := self._take("+", "-"):
            node = self._joined(sign.kind, sign.place, node, self._product())
        return node

    def _product(self) -> _Node:
        node = self._signed()
        while sign := self._take("*", "/"):
            node = self._joined(sign.kind, sign.place, node, self._signed())
        return node

    def _signed(self) -> _Node:
        """Every kind of nesting comes through here, so this is where it is counted."""
        if self.nesting > limits.FORMULA_NESTING:
            fault = (
                f"brackets, signs or a tower of powers nested over {limits.FORMULA_NESTING} deep"
            )
            self._refuse(fault, self._next.place, "Simplify it.")
        self.nesting += 1
        if sign := self._take("+", "-"):
            node = self._signed()
            node = self._joined("neg", sign.place, node) if sign.kind == "-" else node
        else:
            node = self._atom()
            if sign := self._take("^"):
                node = self._power(sign.place, node, self._signed())
        self.nesting -= 1
        return node

    def _power(self, place: int, base: _Node, exponent: _Node) -> _Node:
        degree = base.degree * max(1.0, abs(exponent.value or 0.0))
        if exponent.tower > 1 or (exponent.tower and degree > limits.EXPONENT):
            self._refuse("a tower of powers", place, "Write it with fewer powers in the exponent.")
        if degree > limits.EXPONENT:
            remedy = f"Exponents lie between -{limits.EXPONENT} and {limits.EXPONENT}."
            self._refuse(f"a power of {degree:g} in all", place, remedy)
        node = self._joined("^", place, base, exponent)
        return node._replace(degree=degree, tower=max(base.tower, exponent.tower + 1))

    def _atom(self) -> _Node:
        if token := self._take("number"):
            value = float(token.text.translate(_PLAIN_DIGITS))
            if not math.isfinite(value):
                self._refuse("a number that is not finite", token.place, "Keep it under 1e308.")
            return _Node(("number", value), value)
        if token := self._take("name"):
            return self._call(token) if self._next.kind == "(" else self._name(token)
        if token := self._take("("):
            node = self._sum()
            self._close(token)
            return node
        self._refuse("a value missing", self._next.place, "Put a number or a name there.")

    def _close(self, opening: _Token) -> None:
        if self._next.kind == "end":
            self._refuse("a bracket that is never closed", opening.place, "Add its ).")
        if not self._take(")"):
            self._unexpected()

    def _name(self, token: _Token) -> _Node:
        name = token.text
        if name in self.known:
            return _Node(("name", name))
        if name in ("pi", "π"):
            return _Node(("number", math.pi), math.pi)
        if name.lower() in ("inf", "infinity", "nan"):
            self._refuse("a number that is not finite", token.place, "Give a finite one.")
        remedy = nearest_name(name, [*self.known, "pi"])
        if name in _PUBLIC:
            remedy = f"That is a function: write {name}(...)."
        elif name == "e" and self._next.kind == "^":
            remedy = "Write a power of e as exp(...)."
        elif "Did you" not in remedy:
            cuts = ((name[:k], name[k:]) for k in range(1, len(name)))
            if pair := next((cut for cut in cuts if set(cut) <= set(self.known)), None):
                remedy = f"Did you mean {pair[0]} * {pair[1]}?"
        self._refuse(f"the unknown name {name[:60]!r}", token.place, remedy)

    def _call(self, token: _Token) -> _Node:
        name, opening = token.text, self._next
        if name not in _PUBLIC:
            if name in self.known or name in ("pi", "π"):
                self._no_product(token, opening)
            listed = f"The functions are {', '.join(_PUBLIC)}."
            near = nearest_name(name, _PUBLIC)
            remedy = _CALL_REMEDIES.get(name, near if "Did you" in near else "")
            fault = f"the unknown function {name[:60]!r}"
            self._refuse(fault, token.place, f"{listed} {remedy}".strip())
        self.position += 1
        arguments, commas = [] if self._next.kind == ")" else [self._sum()], []
        while comma := self._take(","):
            commas.append(comma)
            arguments.append(self._sum())
        self._close(opening)
        single = FUNCTIONS[name].arguments == 1
        # max(0,5) has two arguments, but max(u, 0,5) was written with a decimal comma.
        if single or any(self.text[comma.place + 1].isspace() for comma in commas):
            for comma in commas:
                self._refuse_decimal_comma(comma)
        if len(arguments) != 1 if single else len(arguments) < 2:
            fault = f"{len(arguments)} argument{'' if len(arguments) == 1 else 's'} for {name}"
            self._refuse(fault, token.place, f"It takes {'one' if single else 'two or more'}.")
        node = self._joined(name, token.place, arguments[0]) if single else arguments[0]
        for argument in arguments[1:]:
            node = self._joined(name, token.place, node, argument)
        return node

    def _joined(self, kind: str, place: int, *parts: _Node) -> _Node:
        depth, value = 1 + max(part.depth for part in parts), None
        if depth > limits.FORMULA_DEPTH:
            fault = f"a chain of {limits.FORMULA_DEPTH} or more operations"
            self._refuse(fault, place, "Split it into several terms or parameters.")
        if kind == "/" and parts[1].value == 0:
            self._refuse("a division by 0", place, "Check its numbers.")
        if all(part.value is not None for part in parts):
            value = float(evaluate((kind, *(("number", part.value) for part in parts)), {}))
            if not math.isfinite(value):
                self._refuse(f"a value that is not finite ({value})", place, "Check its numbers.")
        degree, tower = max(part.degree for part in parts), max(part.tower for part in parts)
        return _Node((kind, *(part.tree for part in parts)), value, depth, degree, tower)
