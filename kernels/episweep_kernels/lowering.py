"""Passes that turn expressions into short straight-line code."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from episweep_kernels.printing import python


@dataclass(frozen=True)
class Block:
    """Python source for some expressions: run the `statements`, then evaluate the `results`."""

    statements: tuple[str, ...]
    results: tuple[str, ...]
    inputs: frozenset[str]


class Constants:
    """Collects the subexpressions of parameters alone, c0, c1…, to be computed once per run."""

    def __init__(self, parameters: Iterable[sp.Symbol]) -> None:
        self._parameters = frozenset(parameters)
        self._hoisted: dict[sp.Expr, sp.Expr] = {}
        self.symbols: dict[sp.Expr, sp.Symbol] = {}

    def hoist(self, e: sp.Expr) -> sp.Expr:
        if e not in self._hoisted:
            self._hoisted[e] = self._rewrite(e)
        return self._hoisted[e]

    def _rewrite(self, e: sp.Expr) -> sp.Expr:
        if e.is_number:
            return e
        if self._is_constant(e):
            return self.symbols.setdefault(e, sp.Symbol(f"c{len(self.symbols)}", real=True))
        if not (e.is_Add or e.is_Mul):
            return e.func(*map(self.hoist, e.args)) if e.args else e
        # Like terms share one coefficient: -mu*S - p*S costs one multiplication.
        coefficients = defaultdict(list)
        for term in sp.Add.make_args(e):
            constant, varying = sp.sift(sp.Mul.make_args(term), self._is_constant, binary=True)
            coefficients[tuple(varying)].append(sp.Mul(*constant))
        return sp.Add(
            *(
                sp.Mul(self.hoist(sp.Add(*parts)), *map(self.hoist, varying))
                for varying, parts in coefficients.items()
            )
        )

    def _is_constant(self, e: sp.Expr) -> bool:
        return e.free_symbols <= self._parameters


def share_subexpressions(expressions: Sequence[sp.Expr], prefix: str = "x") -> Block:
    shared, results = sp.cse(list(expressions), symbols=sp.numbered_symbols(prefix, real=True))
    return Block(
        statements=tuple(f"{name} = {python(value)}" for name, value in shared),
        results=tuple(map(python, results)),
        inputs=frozenset(symbol.name for e in expressions for symbol in e.free_symbols),
    )
