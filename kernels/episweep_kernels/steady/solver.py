"""The Python side of the steady-state solver: arrays in, arrays out, each with a row per run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numba.extending import get_cython_function_address

from episweep_kernels.cache import entry_point
from episweep_kernels.steady import signatures
from episweep_kernels.steady.algebra.batch import Form, decide_batch, make_room
from episweep_kernels.steady.algebra.tables import Algebra, derive_algebra
from episweep_kernels.steady.callbacks import Infection, flows_callback, terms_callback
from episweep_kernels.steady.census import Census, Findings
from episweep_kernels.steady.delayed.lagging import Lagging
from episweep_kernels.steady.field import ENTRY, INFECTED, SIGNED, SUSCEPTIBLE, TALLY, Delays, Field
from episweep_kernels.steady.linear import Indices, Scratch
from episweep_kernels.steady.probe import examine_batch, linearise_batch
from episweep_kernels.steady.search.batch import Search, search_batch
from episweep_kernels.tracing import Kernel
from episweep_system.arrays import Flags, Floats, Statuses
from episweep_system.calculus import derivative
from episweep_system.delays.linearisation import linearise
from episweep_system.evaluation import evaluate
from episweep_system.system import System

MOST_EQUILIBRIA = 2048
# The most faces of the orthant, and the starts on each.
_QUICK, _THOROUGH = (32, 8), (1024, 200)


@dataclass(frozen=True)
class SteadySolver:
    """Algebra decides the runs that it can, and a search the rest. Each is compiled when first needed."""

    system: System
    infection: Infection
    endemic: bool
    """Whether more than R0 is wanted."""
    lagging: Lagging | None
    """If there are delays. `system` and `infection` are then those at rest."""

    def __call__(self, parameters: Floats, initial: Floats, declared: Floats | None) -> Findings:
        """`declared` is the disease-free state that the model gives, NaN where it leaves a state open."""
        findings, (field, parameters) = _blank(*initial.shape), self._prepare(parameters)
        if declared is None and self._algebra is not None:
            self._decide(self._algebra, field, parameters, initial, findings)
        if (left := np.flatnonzero(np.isnan(findings.r0))).size:
            searched = _blank(len(left), initial.shape[1])
            self._search(
                field, parameters[left], initial[left], None if declared is None else declared[left], searched
            )
            for whole, part in zip(findings, searched, strict=True):
                np.asarray(whole)[left] = part
        return findings

    def survey(self, parameters: Floats, initial: Floats, declared: Floats | None) -> tuple[Floats, bool]:
        """Every equilibrium of a single run that can be found, and whether that is certain to be all."""
        field, parameters = self._prepare(parameters)
        if self._algebra is not None:
            census, complete = self._decide(self._algebra, field, parameters, initial, _blank(*initial.shape))
            if complete[0]:
                return census.states[: census.size[0]], True
        census = self._search(field, parameters, initial, declared, _blank(*initial.shape), thorough=True)
        return census.states[: census.size[0]], False

    def linearise(self, parameters: Floats, states: Floats) -> Floats:
        """Each run's `Field.terms`."""
        field, parameters = self._prepare(parameters)
        terms = np.zeros((len(states), *field.terms.shape))
        _entry(linearise_batch)(field, _table(parameters), _table(states), terms)
        return terms

    def examine(
        self, parameters: Floats, initial: Floats, states: Floats, healthy: Flags | bool = False
    ) -> tuple[Floats, Statuses]:
        """Each run's `Laws.weights` and its stability at a state; both without infection where `healthy`."""
        (runs, n), (field, parameters) = states.shape, self._prepare(parameters)
        weights, verdicts = np.zeros((runs, n, n)), np.empty(runs, np.int8)
        batch = tuple(map(_table, (parameters, initial, states)))
        _entry(examine_batch)(field, batch, np.full(runs, healthy), weights, verdicts)
        return weights, verdicts

    def compile(self) -> None:
        self._terms.compile()
        _entry(search_batch if self._algebra is None else decide_batch)

    @property
    def source(self) -> str:
        return self._terms.source()

    @cached_property
    def tallies(self) -> frozenset[int]:
        return self.system.accumulators()

    @cached_property
    def carriers(self) -> Indices:
        """The infected states that are not tallies."""
        flags = enumerate(self.infection.infected)
        return np.array([i for i, infected in flags if infected and i not in self.tallies], np.int64)

    def _decide(
        self, algebra: Algebra, field: Field, parameters: Floats, initial: Floats, findings: Findings
    ) -> tuple[Census, Flags]:
        runs, n = initial.shape
        symbols = self.system.parameters + self.system.states
        columns = {s.name: column for s, column in zip(symbols, [*parameters.T, *initial.T], strict=True)}
        constants = np.empty((len(algebra.constants), runs))
        for row, constant in zip(constants, algebra.constants, strict=True):
            row[:] = evaluate(constant, columns)
        laws, resting, healthy = (
            algebra.holding(n, held) for held in ((), self.tallies, {*self.tallies, *self.carriers})
        )
        form = Form(algebra.tables, laws, resting, healthy, self.endemic)
        batch, census, complete = (
            (_table(parameters), _table(initial), constants),
            _census(n),
            np.zeros(runs, bool),
        )
        descent = make_room(form.tables, len(constants), n)
        _entry(decide_batch)(field, batch, form, descent, census, findings, complete)
        return census, complete

    def _search(
        self,
        field: Field,
        parameters: Floats,
        initial: Floats,
        declared: Floats | None,
        findings: Findings,
        thorough: bool = False,
    ) -> Census:
        n = initial.shape[1]
        search = Search(
            self._flows.address if self.endemic else 0,
            np.array([[j in row for j in range(n)] for row in self.infection.origins]),
            self.endemic,
            thorough or not self._is_linear_without_infection,
            *(_THOROUGH if thorough else _QUICK),
        )
        batch = parameters, initial, np.full(initial.shape, np.nan) if declared is None else declared
        census = _census(n)
        _entry(search_batch)(field, tuple(map(_table, batch)), search, census, findings)
        return census

    def _prepare(self, parameters: Floats) -> tuple[Field, Floats]:
        """The field for these runs, and their parameters as it takes them."""
        n, delays = len(self.system.states), Delays(0, 0, *np.empty((3, 0)))
        if self.lagging is not None:
            delays, parameters = self.lagging.prepare(parameters)
        first, second = np.empty((2, n * n))
        integers = np.zeros(n, np.int64), np.zeros(4, np.int32)
        scratch = Scratch(_dgeev(), first, second, np.empty((12, n + 1)), *integers)
        address = self._terms.address
        terms = np.zeros((2, n, n + 1))
        return Field(
            address, np.empty(0), self._roles, self.carriers, 1.0, scratch, terms, delays
        ), parameters

    @cached_property
    def _roles(self) -> Any:
        infection = self.infection
        roles = [
            INFECTED * infection.infected[i]
            | ENTRY * (infection.new_infections[i] != 0)
            | SUSCEPTIBLE * infection.susceptible[i]
            | SIGNED * (state in self.system.signed)
            | TALLY * (i in self.tallies)
            for i, state in enumerate(self.system.states)
        ]
        return np.array(roles, np.int8)

    @cached_property
    def _algebra(self) -> Algebra | None:
        infected = {i for i, flag in enumerate(self.infection.infected) if flag}
        return derive_algebra(self.system, infected, self.tallies, self.endemic)

    @cached_property
    def _terms(self) -> Kernel:
        return terms_callback(self.system, self.infection)

    @cached_property
    def _flows(self) -> Kernel:
        return flows_callback(self.system)

    @cached_property
    def _is_linear_without_infection(self) -> bool:
        """Then there is no second isolated disease-free state to look for."""
        states = self.system.states
        empty = {
            state: sp.S.Zero for state, flag in zip(states, self.infection.infected, strict=True) if flag
        }
        motion = {state: sp.Dummy() for state in states}
        slopes = (derivative(rate.xreplace(empty), motion) for rate in self.system.rates)
        return not any(slope.free_symbols & set(states) for slope in slopes)


@lru_cache(maxsize=64)
def build_steady_solver(system: System, infection: Infection, endemic: bool) -> SteadySolver:
    """`infection` splits the rates of the system at rest."""
    if (linearisation := linearise(system)) is None:
        return SteadySolver(system, infection, endemic, None)
    lagging = Lagging(system, linearisation)
    return SteadySolver(lagging.system, lagging.infection(infection), endemic, lagging)


def _blank(runs: int, n: int) -> Findings:
    r0, disease_free, settled = (np.full((runs, *shape), np.nan) for shape in ((), (n,), (2, n)))
    return Findings(r0, disease_free, settled, np.full(runs, np.nan, np.float32))


def _census(n: int) -> Census:
    return Census(np.empty((MOST_EQUILIBRIA, n)), np.empty(MOST_EQUILIBRIA, np.int8), np.zeros(1, np.int64))


def _table(values: Floats) -> Floats:
    return np.require(values, float, ["C", "W"])


def _entry(function: Any) -> Callable[..., None]:
    return entry_point(function, getattr(signatures, function.__name__.upper()))


@cache
def _dgeev() -> int:
    return get_cython_function_address("scipy.linalg.cython_lapack", "dgeev")
