"""Contrasts written as text, such as "(a + b) / 2 - c"."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from mne_kron3._support.messages import listed
from mne_kron3._support.types import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_END = r"(?=\s*(?:$|[-−+*×/)]))"
_OPERATORS = {"−": "-", "×": "*", **{x: x for x in "+-*/()"}}


def weights_of_name(name: str, names: Sequence[str]) -> Array:
    """Return weights that pick a name, or else average the names with its tags."""
    matches = [x == name for x in names]
    if not any(matches):
        matches = [set(name.split("/")) <= set(x.split("/")) for x in names]
    if not any(matches):
        raise ValueError(
            f"There is no term {name!r}. The terms are {listed(names, 20)}."
        )
    return np.array(matches) / sum(matches)


def parse_contrast(text: str, names: Sequence[str]) -> Array:
    """Return the weight of each of ``names`` in a linear expression of them."""
    expression, values = _with_placeholders(text, names)
    try:
        weights = _evaluate(ast.parse(expression, mode="eval").body, values)
    except (SyntaxError, ZeroDivisionError):
        weights = 0.0
    if not isinstance(weights, np.ndarray):
        raise ValueError(
            f"The contrast {text!r} is no weighted sum of terms. Write it like "
            "'a - b' or '(a + b) / 2 - c', or give a dict of weights."
        )
    return weights


def _with_placeholders(text: str, names: Sequence[str]) -> tuple[str, dict[str, Array]]:
    """Replace names, which may hold any character, by x0, x1 and so on."""

    def any_of(words: set[str]) -> str:
        return "(?:" + "|".join(map(re.escape, sorted(words, key=len)[::-1])) + ")"

    tag = any_of({tag for name in names for tag in name.split("/") if tag})
    pattern = re.compile(f"(?:{any_of(set(names))}(?!/{tag})|{tag}(?:/{tag})*){_END}")
    tokens: list[str] = []
    values: dict[str, Array] = {}
    rest = text.strip()
    while rest:
        # Events are often named by numbers. A factor or a divisor is no such name.
        number, name = re.match(_NUMBER + _END, rest), pattern.match(rest)
        is_factor = tokens[-1:] == ["/"] or re.match(_NUMBER + r"\s*[*×]", rest)
        if name and not (number and is_factor):
            token, length = f"x{len(values)}", name.end()
            values[token] = weights_of_name(name[0], names)
        elif number:
            token, length = repr(float(number[0])), number.end()
        elif rest[0] in _OPERATORS:
            token, length = _OPERATORS[rest[0]], 1
        else:
            unknown = re.split(r"\s*[-−+*×)]", rest)[0]
            raise ValueError(
                f"There is no term {unknown!r}, which the contrast {text!r} names. The "
                f"terms are {listed(names, 20)}."
            )
        tokens.append(token)
        rest = rest[length:].lstrip()
    return " ".join(tokens), values


def _evaluate(node: ast.expr, values: dict[str, Array]) -> Array | float:
    """Return weights or a number, and raise SyntaxError for all that is not linear."""
    match node:
        case ast.Name(name):
            return values[name]
        case ast.Constant(float() as number):
            return number
        case ast.UnaryOp(sign, operand):
            return _evaluate(operand, values) * (
                -1 if isinstance(sign, ast.USub) else 1
            )
        case ast.BinOp(first, operator, second):
            left, right = _evaluate(first, values), _evaluate(second, values)
            if isinstance(operator, ast.Add) and np.ndim(left) == np.ndim(right):
                return left + right
            if isinstance(operator, ast.Sub) and np.ndim(left) == np.ndim(right):
                return left - right
            if isinstance(operator, ast.Mult) and not (
                np.ndim(left) and np.ndim(right)
            ):
                return left * right
            if isinstance(operator, ast.Div) and isinstance(right, float):
                return left * (1 / right)
    raise SyntaxError
