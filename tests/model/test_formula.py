import math
import random
import re
import warnings

import numpy as np
import pytest

from fem_reserves.model.formula import FUNCTIONS, FormulaError, evaluate, names_in, parse

VALUES = {"u": 2.0, "K": 4.0, "r": 0.5, "lambda": 3.0, "β": 5.0, "max": 7.0, "E": 1.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("r * u * (1 - u / K)", 0.5),
        ("-u^2", -4),
        ("2**3^2", 512),
        ("u^-1 * K", 2),
        ("8 / u / u - 1 - 1", 0),
        ("max(max, lambda, β) + min(0,5)", 7),
        ("cos(pi) * E + 1E1", 8.5),
        ("−r·u² × K⁻¹", -0.5),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text, VALUES), VALUES) == value


def test_trees():
    assert parse("pi", ["pi"]) == ("name", "pi")
    assert parse("pi", []) == ("number", math.pi)
    u, k, one = ("name", "u"), ("name", "K"), ("number", 1.0)
    assert parse("min(u, K, 1)", VALUES) == ("min", ("min", u, k), one)
    assert names_in(parse("exp(u) / K + u", VALUES)) == {"u", "K"}


@pytest.mark.filterwarnings("error")
def test_what_is_not_finite_passes_through_in_silence():
    u = {"u": np.array([-1, 0, 2])}
    np.testing.assert_equal(evaluate(parse("log(u)", u), u), [np.nan, -np.inf, np.log(2)])
    np.testing.assert_equal(evaluate(("step", ("name", "u")), u), [0, 0, 1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("r * k", "unknown name 'k' at character 5.*Did you mean 'K'"),
        ("lamda", "Did you mean 'lambda'"),
        ("r * (1 - u", "never closed at character 5"),
        ("u)", "never opened"),
        ("open(u)", "unknown function 'open'"),
        ("step(u)", "unknown function"),
        ("exp(u, K)", "takes one"),
        ("min(u)", "two or more"),
        ("2u", r"2 \* u"),
        ("r(1-u)", r"r \* \("),
        ("0,5 * u", "decimal comma"),
        ("min(u, 0,5)", "decimal comma"),
        ("1e999", "not finite"),
        ("u * log(0)", "not finite"),
        ("u / (1 - 1)", "division by 0"),
        ("9^9^9", "tower"),
        ("u^u^u^u", "tower"),
        ("(u^50)^50", "Exponents"),
        ("(" * 900 + "u" + ")" * 900, "nested"),
        ("-" * 900 + "u", "nested"),
        ("u+" * 900 + "u", "chain"),
        ("u" * 2001, "limit"),
        ("√u", "sqrt"),
        ("u.real", "the sign '.'"),
        ("u *", "missing at the end"),
        (" ", "empty"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, words):
    with pytest.raises(FormulaError, match=words):
        parse(text, VALUES)


def test_random_text_is_refused_or_means_what_it_does_in_python():
    """Nothing else may be raised. Python's parser is the judge of what must be accepted."""
    rng, compared = random.Random(0), 0
    pieces = [*"+-*/^(((),,.  0129e_²⁻−·٣'\\\0\ud800", "**", "1e308", *VALUES, *FUNCTIONS]
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 8)))
        if rng.random() < 0.1:
            text += chr(rng.randrange(0x3000))
        try:
            found = evaluate(parse(text, VALUES), VALUES)
        except FormulaError:
            found = None
        if (expected := in_python(text)) is not None:
            assert found == pytest.approx(expected), text
            compared += 1
    assert compared > 100


def in_python(text):
    """The value of plain arithmetic with no powers, or None if the text is anything else."""
    if not re.fullmatch(r"[-+*/(). 0-9uKrEβ]+", text) or "**" in text:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            value = eval(text, {"__builtins__": {}}, VALUES)
    except (SyntaxError, NameError, TypeError, AttributeError, ZeroDivisionError):
        return None
    return value if isinstance(value, int | float) and math.isfinite(value) else None


def random_tree(rng, depth):
    if depth == 0:
        return ("name", rng.choice(list(VALUES)))
    kind = rng.choice([*"+-*/^+-*/", "neg", *(name for name, f in FUNCTIONS.items() if f.public)])
    parts = [random_tree(rng, rng.randrange(depth))]
    if kind in ("+", "-", "*", "/", "^", "min", "max"):
        plain = kind == "^" or rng.random() < 0.3
        parts.append(("number", rng.uniform(0.1, 2)) if plain else random_tree(rng, depth - 1))
    return (kind, *parts)


def printed(tree, least=0):
    """With only the brackets that precedence needs."""
    kind, *parts = tree
    if kind in ("name", "number"):
        return str(parts[0])
    if kind in FUNCTIONS:
        return f"{kind}({', '.join(map(printed, parts))})"
    level = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}[kind]
    if kind == "neg":
        text = "-" + printed(parts[0], level)
    else:
        text = printed(parts[0], level + (kind == "^")) + kind + printed(parts[1], level + 1)
    return f"({text})" if level < least else text


def test_random_trees_read_back():
    rng = random.Random(1)
    for _ in range(1000):
        tree = random_tree(rng, 6)
        found = parse(printed(tree), VALUES)
        assert found == tree
        np.testing.assert_equal(evaluate(found, VALUES), evaluate(tree, VALUES))
