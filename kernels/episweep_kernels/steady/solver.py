"""The Python side of the steady-state solver: arrays in, arrays out."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import sympy as sp
from numba.extending import get_cython_function_address

from episweep_kernels.cache import load
from episweep_kernels.steady.field import ENTRY, INFECTED, SIGNED, SUSCEPTIBLE, TALLY
from episweep_kernels.steady.source import Infection, emit_source
from episweep_kernels.system import Floats, Statuses, System
from episweep_kernels.templating import render


@dataclass(frozen=True)
class Levels:
    """`endemic` has a row per quantity; the last axis follows the runs."""

    r0: Floats
    r0_status: Statuses
    endemic: Floats
    endemic_status: Statuses


@dataclass(frozen=True)
class SteadySolver:
    source: str
    roles: tuple[int, ...]
    origins: tuple[frozenset[int], ...]
    quantities: tuple[sp.Expr, ...]

    def compile(self) -> None:
        load(self.source)
        load(_entry_source())
        _dgeev()

    def __call__(self, parameters: Floats, initial: Floats, disease_free: Floats) -> Levels:
        """Each argument has a column per run. `disease_free` is NaN where it is left to the solver."""
        model, (n, runs) = load(self.source), initial.shape
        r0, endemic = np.full(runs, np.nan), np.full((runs, len(self.quantities)), np.nan)
        status = np.zeros((runs, 2), np.int8)
        load(_entry_source()).solve(
            (model.terms.address, model.quantities.address, _dgeev()),
            (np.array(self.roles, np.int8), np.array([[j in row for j in range(n)] for row in self.origins])),
            tuple(np.array(values.T, float, order="C") for values in (parameters, initial, disease_free)),
            (r0, endemic, status),
        )
        return Levels(r0, status[:, 0], endemic.T, status[:, 1])


@lru_cache(maxsize=64)
def build_steady_solver(
    system: System, infection: Infection, quantities: tuple[sp.Expr, ...]
) -> SteadySolver:
    """A solver for R0, and for the value of each of `quantities` at the endemic equilibrium."""
    tallies = _tallies(system)
    roles = tuple(
        INFECTED * infection.infected[i]
        | ENTRY * (infection.new_infections[i] != 0)
        | SUSCEPTIBLE * infection.susceptible[i]
        | SIGNED * (state in system.signed)
        | TALLY * (state in tallies)
        for i, state in enumerate(system.states)
    )
    return SteadySolver(emit_source(system, infection, quantities), roles, infection.origins, quantities)


def _tallies(system: System) -> set[sp.Symbol]:
    """The states on which no rate depends, other than those of further tallies."""
    live = dict(zip(system.states, system.rates, strict=True))
    while unread := live.keys() - {symbol for rate in live.values() for symbol in rate.free_symbols}:
        live = {state: rate for state, rate in live.items() if state not in unread}
    return set(system.states) - live.keys()


@cache
def _entry_source() -> str:
    return render("entry")


@cache
def _dgeev() -> int:
    return get_cython_function_address("scipy.linalg.cython_lapack", "dgeev")
