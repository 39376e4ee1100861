"""The one symbolic form that every kernel is generated from."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Statuses = NDArray[np.int8]

TIME = sp.Symbol("t", real=True)


def numbered(prefix: str, count: int) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"{prefix}{i}", real=True) for i in range(count))


@dataclass(frozen=True)
class System:
    """d(states)/dt = rates, as expressions in the states, the parameters and `TIME`."""

    states: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    rates: tuple[sp.Expr, ...]
    signed: frozenset[sp.Symbol] = frozenset()

    def tallies(self) -> frozenset[int]:
        """The states on which no rate depends, other than those of further tallies."""
        live = dict(zip(self.states, self.rates, strict=True))
        while unread := live.keys() - {symbol for rate in live.values() for symbol in rate.free_symbols}:
            live = {state: rate for state, rate in live.items() if state not in unread}
        return frozenset(i for i, state in enumerate(self.states) if state not in live)

    def anonymous(self, expressions: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
        """Rename the states to y0, y1… and the parameters to p0, p1…, so no user's name reaches source."""
        names = numbered("y", len(self.states)) + numbered("p", len(self.parameters))
        renaming = dict(zip(self.states + self.parameters, names, strict=True))
        return tuple(expression.xreplace(renaming) for expression in expressions)
