"""Solves the triangular form for each run of a batch."""

import math
from typing import NamedTuple

import numpy as np

from episweep_kernels.jit import allocating, compiled, spliced
from episweep_kernels.steady.algebra.roots import ERRORS, GROSS, MARGIN, NET, ROOTS, ROWS, find_roots
from episweep_kernels.steady.algebra.tables import Tables
from episweep_kernels.steady.census import Census, Findings, choose, record
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import (
    Field,
    at_run,
    burden,
    is_root,
    stays_disease_free,
    term,
)
from episweep_kernels.steady.hurwitz import STABLE, UNSTABLE
from episweep_kernels.steady.linear import Indices, assign
from episweep_kernels.steady.next_generation import reproduction_number
from episweep_kernels.steady.stability import disease_free_verdict, stability
from episweep_system.arrays import Flags, Floats

_LANES = 64
_EPSILON = 2.3e-16
_WORST_ERROR = 1e-8
_IN_DOUBT = (False, -1, math.nan)


class Form(NamedTuple):
    """A model's triangular form, and the laws under which its equilibria are judged."""

    tables: Tables
    laws: Laws
    resting: Laws
    """With the tallies held."""
    healthy: Laws
    """With the infected held too."""
    endemic: bool
    """Whether more than R0 is wanted."""


class Descent(NamedTuple):
    """Room for a walk down the levels of a chain."""

    block: Floats
    """[constant, lane], and one more row for a product in the making."""
    coefficients: Floats
    """[coefficient, NET or GROSS, lane]"""
    x: Floats
    polynomials: Floats
    left: Indices
    """How many of each level's roots are still to be tried."""


def make_room(tables: Tables, constants: int, states: int) -> Descent:
    depth, degree = tables.levels.shape[1], tables.levels[..., 1].max()
    return Descent(
        block=np.zeros((constants + 1, _LANES)),
        coefficients=np.empty((tables.sums.max() + 1, 2, _LANES)),
        x=np.empty(states),
        polynomials=np.empty((depth, ROWS, degree + 1)),
        left=np.empty(depth, np.int64),
    )


@spliced
def decide_batch(
    field: Field,
    batch: tuple[Floats, Floats, Floats],
    form: Form,
    descent: Descent,
    census: Census,
    findings: Findings,
    complete: Flags,
) -> None:
    """Leaves R0 as NaN in the runs that it cannot decide. `complete` says if a run's census was whole."""
    parameters, initials, constants = batch
    for run in range(len(initials)):
        lane = run % _LANES
        if lane == 0:
            _find_coefficients(form.tables, constants, run, descent.block, descent.coefficients)
        here = at_run(field, parameters[run], initials[run], field.terms)
        assign(descent.x, initials[run])
        census.size[0] = 0
        holds = _guards_hold(form.tables.guards, descent.coefficients, lane)
        complete[run], home, r0 = _enumerate(here, form, lane, descent, census) if holds else _IN_DOUBT
        if home >= 0:
            findings.r0[run] = r0
            assign(findings.disease_free[run], census.states[home])
        if home >= 0 and form.endemic:
            findings.regime[run], first, second = choose(here, census, home, r0, True)
            if first < 0:
                findings.regime[run] = math.nan
            else:
                record(here, form.laws, census.states[first], census.states[second], findings.settled[run])


@allocating
def _find_coefficients(tables: Tables, constants: Floats, first: int, block: Floats, out: Floats) -> None:
    """For the runs from `first`, side by side. `constants` has a column per run."""
    for i in range(len(constants)):
        for j in range(min(_LANES, constants.shape[1] - first)):
            block[i, j] = constants[i, first + j]
    out[:], product = 0.0, block[-1]
    for k in range(len(tables.numbers)):
        product[:] = tables.numbers[k]
        for factor in tables.factors[k]:
            if factor < 0:
                break
            for j in range(_LANES):
                product[j] *= block[factor, j]
        net, gross = out[tables.sums[k], NET], out[tables.sums[k], GROSS]
        for j in range(_LANES):
            net[j] += product[j]
            gross[j] += abs(product[j])


@compiled
def _guards_hold(guards: Indices, coefficients: Floats, lane: int) -> bool:
    for guard in range(len(guards)):
        first = coefficients[guards[guard, 0], NET, lane]
        if first == 0.0:
            return False
        for k in guards[guard]:
            if k < 0:
                break
            value = math.copysign(1.0, first) * coefficients[k, NET, lane]
            if not value >= MARGIN * _EPSILON * coefficients[k, GROSS, lane]:
                return False
    return True


@spliced
def _enumerate(
    field: Field, form: Form, lane: int, descent: Descent, census: Census
) -> tuple[bool, int, float]:
    """Put every equilibrium into the census. Returns whether that worked, and the row and value of R0.

    The row is negative unless just one disease-free state is stable while there is no infection.
    """
    x, home, r0 = descent.x, -1, math.nan
    for levels in form.tables.levels:
        error = _next_solution(form.tables.monomials, levels, lane, descent, True)
        while error > 0.0:
            k = census.size[0]
            if is_root(field, x):
                if not (error <= _WORST_ERROR and k < len(census.states)):
                    return _IN_DOUBT
                assign(census.states[k], x)
                healthy = burden(field, x) == 0.0
                census.size[0], census.verdicts[k] = (
                    k + 1,
                    stability(field, form.healthy if healthy else form.resting, x),
                )
                if healthy and census.verdicts[k] != UNSTABLE:
                    sound = home == -1 and census.verdicts[k] == STABLE and stays_disease_free(field)
                    home, r0 = k if sound else -2, reproduction_number(field, field.carriers)
                    census.verdicts[k] = disease_free_verdict(field, form.resting, x, r0)
            elif not _is_undefined(field):
                return _IN_DOUBT
            error = _next_solution(form.tables.monomials, levels, lane, descent, False)
        if error != 0.0:
            return _IN_DOUBT
    return True, home, r0


@compiled
def _next_solution(monomials: Indices, levels: Indices, lane: int, descent: Descent, first: bool) -> float:
    """Walk on to a chain's next solution. Returns its relative error: 0 at the end, and NaN in doubt."""
    _, coefficients, x, polynomials, left = descent
    level, error = (0 if first else len(levels)), _EPSILON
    while True:
        if level < len(levels):
            _collect(monomials, levels[level], coefficients, lane, x, polynomials[level])
            left[level] = find_roots(polynomials[level], levels[level, 1], error, levels[level, 2] != 0)
            if left[level] < 0:
                return math.nan
        level = min(level, len(levels) - 1)
        while left[level] == 0:
            level -= 1
            if level < 0:
                return 0.0
        left[level] = k = left[level] - 1
        x[levels[level, 0]], error = polynomials[level, ROOTS, k], polynomials[level, ERRORS, k]
        level += 1
        if level == len(levels):
            return error


@compiled
def _collect(
    monomials: Indices, level: Indices, coefficients: Floats, lane: int, x: Floats, table: Floats
) -> None:
    """Write out a level's polynomial, given the states of the levels before."""
    for power in range(level[1] + 1):
        table[NET, power] = table[GROSS, power] = 0.0
    for m in range(level[3], level[4]):
        known, k = 1.0, 2
        while monomials[m, k] >= 0:
            known *= x[monomials[m, k]]
            k += 1
        table[NET, monomials[m, 1]] += known * coefficients[monomials[m, 0], NET, lane]
        table[GROSS, monomials[m, 1]] += known * coefficients[monomials[m, 0], GROSS, lane]


@compiled
def _is_undefined(field: Field) -> bool:
    """Clearing denominators adds the roots at which a rate is 0/0. Any other stray root is a surprise."""
    n, undefined = len(field.roles), False
    for i in range(n):
        undefined |= not math.isfinite(term(field.terms, i, n))
    return undefined
