"""Rewrites a system with delayed terms as one that reads echoes of its states.

An echo is a state as it was a delay ago. With a table, it is the state's rate over a spread of ages.
A flow that waits is given a hidden state, so error control resolves it and its past is kept like any other.
"""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np
import sympy as sp

from episweep_kernels.calculus import Select, Step
from episweep_kernels.delays.tables import join, tabulate
from episweep_kernels.delays.terms import Delayed, Exponential, Lag, Wait, delayed_terms
from episweep_kernels.system import TIME, Floats, System

START = sp.Symbol("the start", real=True)


@dataclass(frozen=True)
class Echo:
    symbol: sp.Symbol
    state: sp.Symbol
    delay: sp.Expr
    table: sp.Symbol | None
    """The parameter that says where the run's table is."""


@dataclass(frozen=True)
class History:
    system: System
    """With the hidden states after the others; and `START` and the tables after the parameters."""
    terms: tuple[tuple[Delayed, sp.Expr], ...] = ()
    echoes: tuple[Echo, ...] = ()
    spreads: tuple[tuple[Wait, sp.Expr], ...] = ()
    """Each table's wait and loss."""

    def rewrite(self, e: sp.Expr) -> sp.Expr:
        return e.xreplace(dict(self.terms))

    def complete(self, parameters: Floats, initial: Floats, start: float) -> tuple[Floats, Floats, Floats]:
        """The parameters and the initial state for `system`, with a column per run, and the tables."""
        if not self.terms:
            return parameters, initial, np.empty(0)
        values = {symbol.name: row for symbol, row in zip(self.system.parameters, parameters, strict=False)}
        cells, offsets = join(tabulate(wait, loss, values) for wait, loss in self.spreads)
        more = [np.broadcast_to(row, initial.shape[1]) for row in (np.array(start), *offsets)]
        hidden = np.zeros((len(self.system.states) - len(initial), initial.shape[1]))
        return np.vstack([parameters, *more]), np.vstack([initial, hidden]), cells


def trace_history(system: System, watched: tuple[sp.Expr, ...]) -> History:
    if not (terms := delayed_terms(system.rates + watched)):
        return History(system)
    lowering = _Lowering(system)
    for term in terms:
        lowering.add(term)
    rates = {state: rate.xreplace(lowering.terms) for state, rate in lowering.rates.items()}
    used = sp.Tuple(*rates.values(), *(e.xreplace(lowering.terms) for e in watched)).free_symbols
    return History(
        System(
            states=tuple(rates),
            parameters=(*system.parameters, START, *lowering.tables.values()),
            rates=tuple(rates.values()),
            signed=system.signed | (rates.keys() - set(system.states)),
        ),
        terms=tuple(lowering.terms.items()),
        echoes=tuple(Echo(symbol, *key) for key, symbol in lowering.echoes.items() if symbol in used),
        spreads=tuple(lowering.tables),
    )


class _Lowering:
    def __init__(self, system: System) -> None:
        self.rates = dict(zip(system.states, system.rates, strict=True))
        self.terms: dict[Delayed, sp.Expr] = {}
        self.echoes: dict[tuple[sp.Symbol, sp.Expr, sp.Symbol | None], sp.Symbol] = {}
        self.tables: dict[tuple[Wait, sp.Expr], sp.Symbol] = {}

    def add(self, term: Delayed) -> None:
        signal, wait, loss = term.signal.xreplace(self.terms), term.wait, term.loss
        hidden = _symbol("state", self.rates)
        if isinstance(term, Lag):
            self.terms[term] = self.earlier(signal, wait.mean)
        elif isinstance(wait, Exponential):
            self.rates[hidden] = signal - (wait.args[0] + loss) * hidden
            self.terms[term] = wait.args[0] * hidden
        else:
            # A choice, and not a product: the flow need not even be defined before the start.
            parts = [
                drop * sp.exp(-loss * age) * Select(Step(TIME, START + age) - 1, self.earlier(signal, age), 0)
                for age, drop in wait.jumps()
                if drop != 0
            ]
            if wait.is_spread:
                self.rates[hidden] = signal
                table = self.tables.setdefault((wait, loss), _symbol("table", self.tables))
                parts.append(self.echo(hidden, sp.S.Zero, table))
            self.terms[term] = sp.Add(*parts)

    def earlier(self, e: sp.Expr, delay: sp.Expr) -> sp.Expr:
        if delay == 0:
            return e
        present = e.free_symbols
        past = {s: Step(TIME, s.args[1] + delay) for s in e.atoms(Step) if s.args[0] == TIME}
        past[TIME] = TIME - delay
        for (state, before, table), symbol in list(self.echoes.items()):
            if symbol in present:
                past[symbol] = self.echo(state, before + delay, table)
        past |= {state: self.echo(state, delay, None) for state in self.rates if state in present}
        return e.xreplace(past)

    def echo(self, state: sp.Symbol, delay: sp.Expr, table: sp.Symbol | None) -> sp.Expr:
        symbol = self.echoes.setdefault((state, delay, table), _symbol("echo", self.echoes))
        return symbol if table is not None or delay.is_number else Select(-delay, state, symbol)


def _symbol(kind: str, others: Sized) -> sp.Symbol:
    """With a name that no model can have."""
    return sp.Symbol(f"{kind} {len(others)}", real=True)
