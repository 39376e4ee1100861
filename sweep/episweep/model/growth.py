"""Keeps an expression within the limits as it is built, for a few lines can define an enormous one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp

from episweep import limits
from episweep.errors import InputError

_BITS = 1200  # of an exact number. Those of any float fit.
_AT_ONCE = 32  # terms or factors, between which numbers are rounded


class Size(NamedTuple):
    nodes: int
    depth: int
    terms: int
    choices: int


class Growth:
    """Measures the expressions of one model. Each part is measured once, however often it is used."""

    def __init__(self) -> None:
        self._sizes: dict[sp.Basic, Size] = {}
        self._spent = 0

    def use(self, e: sp.Expr) -> sp.Expr:
        """Count a definition that is written out once more."""
        self._spent += self._size(e).nodes
        if self._spent > limits.ALL_NODES:
            raise _too_large("the equations have more than {:,} parts", limits.ALL_NODES)
        return e

    def build(self, operation: Callable[..., sp.Expr], operands: Sequence[sp.Expr]) -> sp.Expr:
        sizes = list(map(self._size, operands))
        self._check(Size(sum(size.nodes for size in sizes), 0, 0, _choices(operation, sizes)))
        while len(operands) > _AT_ONCE and operation in (sp.Add, sp.Mul):
            operands = [
                _rounded(operation(*operands[i : i + _AT_ONCE])) for i in range(0, len(operands), _AT_ONCE)
            ]
        result = _rounded(operation(*operands))
        self._check(self._size(result))
        return result

    def _check(self, size: Size) -> None:
        if size.nodes > limits.NODES:
            raise _too_large("this has more than {:,} parts", limits.NODES)
        if size.depth > limits.DEPTH:
            raise _too_large("this is nested more than {:,} deep", limits.DEPTH)
        if size.terms > limits.TERMS:
            raise _too_large("this multiplies out to more than {:,} terms", limits.TERMS)
        if size.choices > limits.CHOICES:
            raise _too_large(
                "this has more than {:,} arguments of min, max and abs in one another", limits.CHOICES
            )

    def _size(self, e: sp.Basic) -> Size:
        if e not in self._sizes:
            parts = list(map(self._size, e.args))
            terms = [part.terms for part in parts]
            self._sizes[e] = Size(
                1 + sum(part.nodes for part in parts),
                1 + max((part.depth for part in parts), default=0),
                sum(terms) if e.is_Add else math.prod(terms) if e.is_Mul else 1,
                _choices(e.func, parts),
            )
        return self._sizes[e]


def _choices(operation: object, parts: Sequence[Size]) -> int:
    """SymPy compares each argument of min or max with each other, and so with all that lies within them."""
    inner = [part.choices for part in parts]
    return len(inner) + sum(inner) if operation in (sp.Min, sp.Max) else max(inner, default=0)


def _rounded(e: sp.Expr) -> sp.Expr:
    """Exact arithmetic doubles a number's digits with each squaring."""
    factors = (factor for term in sp.Add.make_args(e) for factor in sp.Mul.make_args(term))
    numbers = (part for factor in factors for part in (factor.args if factor.is_Pow else [factor]))
    long = {n: sp.Float(n, 30) for n in numbers if n.is_Rational and max(abs(n.p), n.q).bit_length() > _BITS}
    return e.xreplace(long) if long else e


def _too_large(cause: str, limit: int) -> InputError:
    return InputError(f"with its definitions written out, {cause.format(limit)}", "that is the limit")
