"""Sets a delayed system up for the steady-state solver."""

import ctypes
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy as sp

from episweep_kernels.cache import c_function
from episweep_kernels.steady.callbacks import Infection, callback
from episweep_kernels.steady.delayed.roots import rightmost_roots
from episweep_kernels.steady.delayed.transforms import Complexes
from episweep_kernels.steady.delayed.winding import count_roots
from episweep_kernels.steady.field import LINE, MARGINS, QUERY, Delays
from episweep_kernels.tracing import Kernel
from episweep_system.arrays import Floats
from episweep_system.calculus import Numeric
from episweep_system.delays.linearisation import Linearisation
from episweep_system.delays.steady_state import steady_state_system
from episweep_system.delays.tables import join, tabulate
from episweep_system.evaluation import evaluate
from episweep_system.system import System


@dataclass(frozen=True)
class Lagging:
    """What no kernel can compute is passed in as further parameters, and so is the place of each table."""

    delayed: System
    linearisation: Linearisation

    @cached_property
    def system(self) -> System:
        """At rest, and with those parameters."""
        resting, tables = (
            steady_state_system(self.delayed),
            (symbol for symbol, _, _ in self.linearisation.tables),
        )
        parameters = (*resting.parameters, *self._derived.values(), *tables)
        return replace(resting.with_rates(self._plain(resting.rates)), parameters=parameters)

    def infection(self, infection: Infection) -> Infection:
        new, rest = self._plain(infection.new_infections), self._plain(infection.transitions)
        return replace(infection, new_infections=new, transitions=rest)

    def prepare(self, parameters: Floats) -> tuple[Delays, Floats]:
        """For these runs; and their parameters for `system`."""
        values = {s.name: column for s, column in zip(self.delayed.parameters, parameters.T, strict=True)}
        cells, offsets = join(tabulate(wait, loss, values) for _, wait, loss in self.linearisation.tables)
        more = [
            np.broadcast_to(c, len(parameters))
            for c in (*(evaluate(e, values) for e in self._derived), *offsets)
        ]
        query = np.zeros(QUERY)
        query[:LINE] = self.linearisation.sizes
        addresses = self._cells.address, c_function(count_roots).address
        return Delays(*addresses, np.zeros(len(self.linearisation.cells)), query, cells), np.column_stack(
            [parameters, *more]
        )

    def spectra(self, parameters: Floats, states: Floats, weights: Floats, least: int) -> list[Complexes]:
        """Each run's `rightmost_roots` at its state, under its `Laws.weights`."""
        return [rightmost_roots(ask, least) for ask in self.counters(parameters, states, weights)]

    def counters(
        self, parameters: Floats, states: Floats, weights: Floats
    ) -> Iterator[Callable[..., Floats]]:
        """For each run in turn, a function from LINE and MARGINS to the answered `Delays.query`."""
        delays, parameters = self.prepare(parameters)
        count = c_function(count_roots).ctypes

        def ask(arguments: list[object], line: float, margins: float = 0.0) -> Floats:
            delays.query[[LINE, MARGINS]] = line, margins
            count(*arguments)
            return delays.query

        for run, state, laws in zip(parameters, states, weights, strict=True):
            self._cells(np.ascontiguousarray(state), np.ascontiguousarray(run), delays.cells)
            yield partial(ask, list(map(_pointer, (delays.query, delays.cells, laws, delays.tables))))

    def _plain(self, expressions: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
        return tuple(e.xreplace(self._derived) for e in expressions)

    @cached_property
    def _derived(self) -> dict[sp.Expr, sp.Symbol]:
        found = sp.Tuple(*steady_state_system(self.delayed).rates, *self.linearisation.cells).atoms(Numeric)
        return {e: sp.Symbol(f"derived {k}", real=True) for k, e in enumerate(sp.ordered(found))}

    @cached_property
    def _cells(self) -> Kernel:
        return callback(self.system, self._plain(self.linearisation.cells))


def _pointer(array: Floats) -> object:
    return np.ascontiguousarray(array).ctypes.data_as(ctypes.POINTER(ctypes.c_double))
