"""Breaks rates into the operations whose Taylor coefficients follow from simple recurrences."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from episweep_kernels.calculus import derivative
from episweep_kernels.system import TIME, numbered

_ANALYTIC = (sp.Add, sp.Mul, sp.Pow, sp.exp, sp.log, sp.sin, sp.cos, sp.tanh)
_MILD_POWER = 4


def corner(expressions: Iterable[sp.Expr], moving: set[sp.Symbol]) -> sp.Expr | None:
    """A part, such as a min, that has no Taylor series where it switches as the `moving` symbols change."""
    parts = sp.Tuple(*expressions).atoms(sp.Function, sp.Min, sp.Max)
    return next(
        sp.ordered(e for e in parts if not isinstance(e, _ANALYTIC) and e.free_symbols & moving), None
    )


@dataclass
class Node:
    """A series that is stored, as y{index}. The states come first, and need no node."""

    kind: str
    """time; sum; product of the operands; quotient by the one operand; or function of the first."""
    index: int
    start: sp.Expr
    """Its value, in the values of the earlier ones."""
    linear: sp.Expr = sp.S.Zero
    """Of a sum, or a quotient's numerator: any later coefficient, in the earlier ones' of that order."""
    operands: list[int] = field(default_factory=list)
    """A function's second is the series of its own derivative, of which it needs only lower orders."""
    is_ramp: bool = False
    """Whether it is linear in time, and so has no coefficients past the first."""


class Series:
    """`rates` are in y0, y1…, time and constants."""

    def __init__(self, rates: Sequence[sp.Expr]) -> None:
        self.nodes: list[Node] = []
        self.bases: list[int] = []
        """The series under a fractional power, whose own series would run on through their zero."""
        self._index = {state: i for i, state in enumerate(numbered("y", len(rates)))}
        self._known: dict[object, sp.Expr] = {}
        self._uses = Counter(factor for product in sp.Tuple(*rates).atoms(sp.Mul) for factor in product.args)
        self.may_surprise = False
        """Whether a rate can change sharply with no sign of it in the coefficients, as a steep tanh can."""
        self.rates = [self._linear(rate) for rate in rates]
        self.later_rates = list(map(self._homogeneous, self.rates))

    def _moves(self, e: sp.Expr) -> bool:
        return any(symbol == TIME or symbol in self._index for symbol in e.free_symbols)

    def _homogeneous(self, linear: sp.Expr) -> sp.Expr:
        return derivative(linear, {s: s for s in linear.free_symbols if s in self._index})

    def _linear(self, e: sp.Expr) -> sp.Expr:
        """`e` as a sum of stored series with constant coefficients."""
        if e in self._index or not self._moves(e):
            return e
        if e not in self._known:
            self._known[e] = self._break_up(e)
        return self._known[e]

    def _break_up(self, e: sp.Expr) -> sp.Expr:
        if e == TIME:
            self.may_surprise = True
            return self._store("time", TIME, is_ramp=True)
        if e.is_Add:
            return sp.Add(*map(self._linear, e.args))
        if e.is_Mul or _is_whole_power(e):
            moving, constant = sp.sift(sp.Mul.make_args(e), self._moves, binary=True)
            return sp.Mul(*constant) * self._product(moving)
        self.may_surprise = True
        if e.is_Pow and self._moves(e.exp):
            return self._function(sp.exp(self._stored(e.exp * sp.log(e.base)), evaluate=False))
        return self._function(e.func(self._stored(e.args[0]), *e.args[1:], evaluate=False))

    def _product(self, factors: list[sp.Expr]) -> sp.Expr:
        # The commonest factors go first, so that S*I/N and V*I/N share I/N.
        factors = sorted(sp.ordered(factors), key=lambda factor: -self._uses[factor])
        powers = [(f.base, int(f.exp)) if _is_whole_power(f) else (f, 1) for f in factors]
        first = next((power for power in powers if power[1] > 0), None)
        result = sp.S.One if first is None else self._power(*first)
        for base, exponent in (power for power in powers if power is not first):
            other = self._stored(self._power(base, abs(exponent)))
            result = self._times(self._stored(result), other) if exponent > 0 else self._over(result, other)
        return result

    def _power(self, base: sp.Expr, exponent: int) -> sp.Expr:
        if exponent == 1:
            return self._linear(base)
        self.may_surprise |= exponent > _MILD_POWER
        halves = exponent // 2, exponent - exponent // 2
        return self._times(*(self._stored(self._power(base, half)) for half in halves))

    def _times(self, a: sp.Symbol, b: sp.Symbol) -> sp.Expr:
        return self._store("product", a * b, operands=[self._index[a], self._index[b]])

    def _over(self, linear: sp.Expr, b: sp.Symbol) -> sp.Expr:
        key = sp.Tuple(linear, b)
        return self._store(
            "quotient", linear, key, linear=self._homogeneous(linear), operands=[self._index[b]]
        )

    def _function(self, e: sp.Expr) -> sp.Expr:
        if ("function", e) in self._known:
            return self._known["function", e]
        argument, operands = e.args[0], [self._index[e.args[0]]]
        y = self._store("function", e, operands=operands)
        if e.is_Pow:
            self.bases.append(self._index[argument])
        slope = e.exp * y / argument if e.is_Pow else e.fdiff().xreplace({e: y})
        operands.append(self._index[self._stored(slope)])
        return y

    def _stored(self, e: sp.Expr) -> sp.Symbol:
        linear = self._linear(e)
        if linear in self._index:
            return linear
        ramps = {node.index for node in self.nodes if node.is_ramp}
        is_ramp = all(self._index[s] in ramps for s in linear.free_symbols if s in self._index)
        return self._store("sum", linear, linear=self._homogeneous(linear), is_ramp=is_ramp)

    def _store(self, kind: str, start: sp.Expr, key: object = None, **details: Any) -> sp.Symbol:
        key = kind, key or start
        if key not in self._known:
            index = len(self._index)
            self._known[key] = symbol = sp.Symbol(f"y{index}", real=True)
            self._index[symbol] = index
            self.nodes.append(Node(kind, index, start, **details))
        return self._known[key]


def _is_whole_power(e: sp.Expr) -> bool:
    return bool(e.is_Pow and e.exp.is_Integer)
