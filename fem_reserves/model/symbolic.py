"""The source code of a model's rates and of their Jacobian, which SymPy derives."""

import operator
from typing import Any

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from fem_reserves.model.description import Tree
from fem_reserves.model.structure import Function, Product, Structure

_LEAST = 1e-150
"""Under a division, a root or a logarithm a density is at least this. So u v/(u + v) and u log u
take their limits of 0 on empty ground, and an iterate that is slightly negative does no harm."""
_HEADER = """\
from math import cos, exp, expm1, log, log1p, nan, sin, sqrt, tanh

from numba import carray, float64


def {function}(n, densities, coefficients, results):
    w = carray(densities, ({species}, n), float64)
    c = carray(coefficients, ({rows}, n), float64)
    out = carray(results, ({outputs}, n), float64)
    for i in range(n):
"""


def _kinked(name: str, slope: Any) -> Any:
    """A function with a corner. SymPy's own would bring in complex numbers and Dirac's delta."""
    return type(name, (sympy.Function,), {"fdiff": lambda self, k=1: slope(k, *self.args)})


class _Above(sympy.Function):
    """1 where its argument is positive, and else 0."""

    def _sympystr(self, printer: Any) -> str:
        return f"(1.0 if {printer.doprint(self.args[0])} > 0 else 0.0)"


class _OneSided(sympy.Function):
    """Its first argument, unless the second has the opposite sign."""

    def _sympystr(self, printer: Any) -> str:
        value, sign = map(printer.doprint, self.args)
        return f"(nan if ({value}) * {sign} < 0 else {value})"


_OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "one_sided": _OneSided,
    "expm1": expm1,
    "log1p": log1p,
    "abs": _kinked("abs", lambda _, x: 1 - 2 * _Above(-x)),
    "max": _kinked("max", lambda k, a, b: _Above(a - b) if k == 1 else 1 - _Above(a - b)),
    "min": _kinked("min", lambda k, a, b: 1 - _Above(a - b) if k == 1 else _Above(a - b)),
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}


def _symbol(letter: str, place: int) -> Any:
    return sympy.Symbol(f"{letter}{place}")


def _expression(tree: Tree, row: int) -> Any:
    kind, *parts = tree
    if kind == "constant":
        return _symbol("c", row + parts[0])
    if kind in ("density", "positive"):
        return _symbol("w" if kind == "density" else "p", parts[0])
    if kind == "power":
        return _expression(parts[0], row) ** parts[1]
    return _OPERATIONS[kind](*(_expression(part, row) for part in parts))


def _value(product: Product) -> Any:
    factors = (_expression(factor, product.row) for factor in product.factors)
    return sympy.Mul(
        _symbol("c", product.row), *(_symbol("w", s) for s in product.powers), *factors
    )


def source(structure: Structure, function: Function) -> str:
    """A module with one function, which loops over places."""
    count = structure.species
    parts: list[tuple[int, Product, Any]] = []
    for product in structure.products:
        s, value = product.species, _value(product)
        if function == "terms":
            parts.append((structure.terms.index((s, product.term)), product, value))
            continue
        own = s in product.powers
        parts.append((s + count * own, product, value / _symbol("w", s) if own else value))
        # Growth when rare wants the slopes at 0, which may be beyond a pole.
        value = value.replace(_OneSided, lambda divisor, _: divisor)
        for o in range(count):
            if (slope := value.diff(_symbol("w", o)) + value.diff(_symbol("p", o))) != 0:
                parts.append(((2 + s) * count + o, product, slope))
    shared, values = sympy.cse([value for *_, value in parts], sympy.numbered_symbols("t"))

    outputs = len(structure.terms) if function == "terms" else (2 + count) * count
    sums: list[list[str]] = [[] for _ in range(outputs)]
    lines = [f"w{s} = w[{s}, i]; p{s} = max(w{s}, {_LEAST})" for s in range(count)]
    lines += [f"c{k} = c[{k}, i]" for k in range(structure.rows)]
    lines += [f"{name} = {value}" for name, value in shared]
    for k, ((output, product, _), value) in enumerate(zip(parts, values, strict=True)):
        lines.append(f"v{k} = {value}")
        if not product.factors:
            sums[output].append(f"v{k}")
        elif function == "rates" and output >= 2 * count:
            # An infinite slope, as of √(1 − u) at 1, is no help to Newton's method.
            sums[output].append(f"(v{k} if abs(v{k}) < 1e300 else 0.0)")
        else:  # Where a product is switched off, its factors need have no value.
            sums[output].append(f"(v{k} if c{product.row} != 0 else 0.0)")
    lines += [f"out[{k}, i] = {' + '.join(own) or '0.0'}" for k, own in enumerate(sums)]
    header = _HEADER.format(function=function, species=count, rows=structure.rows, outputs=outputs)
    return header + "".join(f"        {line}\n" for line in lines)
