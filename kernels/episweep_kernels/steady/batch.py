"""R0 and the endemic levels of each run of a batch."""

import math

import numpy as np
from numpy.typing import NDArray

from episweep_kernels.jit import call, compiled, spliced
from episweep_kernels.status import Status
from episweep_kernels.steady.conservation import Laws, find_laws, hold_tallies, restore_totals
from episweep_kernels.steady.disease_free import (
    another_history,
    cured,
    settle_uninfected,
    stays_disease_free,
)
from episweep_kernels.steady.endemic import (
    follow_branches,
    most_infected,
    relax_outbreaks,
    stable_disease_free,
)
from episweep_kernels.steady.field import INFECTED, TALLY, Field, is_root
from episweep_kernels.steady.linear import assign, dot, largest
from episweep_kernels.steady.next_generation import reproduction_number
from episweep_kernels.steady.stability import STABLE, stability
from episweep_kernels.system import Flags, Floats, Statuses

# So close to R0 = 1, the endemic and the disease-free state are the same to rounding.
_THRESHOLD = 1.0 + 1e-11


@spliced
def solve_batch(
    addresses: tuple[int, int, int],
    structure: tuple[NDArray[np.int8], Flags],
    batch: tuple[Floats, Floats, Floats],
    results: tuple[Floats, Floats, Statuses],
) -> None:
    """Each array has a row per run. `given` is the declared disease-free state, NaN where there is none."""
    terms_address, quantities_address, dgeev = addresses
    roles, origins = structure
    parameters, initials, given = batch
    r0, levels, status = results
    n = len(roles)
    terms = np.zeros((2, n, n + 1))
    infected = np.array([i for i in range(n) if roles[i] & INFECTED and not roles[i] & TALLY])
    for run in range(len(r0)):
        initial = initials[run]
        field = Field(terms_address, dgeev, parameters[run], roles, largest(initial) or 1.0, terms)
        laws = find_laws(field, initial, 0)
        disease_free, found = _disease_free(field, laws, origins, initial, given[run])
        if found:
            r0[run] = reproduction_number(field, disease_free, infected)
        if math.isnan(r0[run]):
            status[run, 0] = Status.R0_UNDEFINED.value if found else Status.NO_DISEASE_FREE_STATE.value
        if levels.shape[1] == 0:
            continue
        if found and not _is_undeclared(given[run]):
            # R0 is taken wherever the model says, but a level must be a root with the run's own totals.
            restore_totals(field, laws, disease_free)
            found = settle_uninfected(field, disease_free, np.full(n, math.nan))
        states = np.empty((2, n))
        if _endemic(field, laws, initial, disease_free, found, r0[run], states):
            _measure(quantities_address, field, states, levels[run])
        else:
            status[run, 1] = Status.EQUILIBRIUM_NOT_FOUND.value


@compiled
def _is_undeclared(given: Floats) -> bool:
    undeclared = True
    for value in given:
        undeclared &= math.isnan(value)
    return undeclared


@spliced
def _disease_free(
    field: Field, laws: Laws, origins: Flags, initial: Floats, given: Floats
) -> tuple[Floats, bool]:
    if _is_undeclared(given):
        x = cured(field, laws, origins, initial)
    else:
        x = np.array([0.0 if math.isnan(value) else value for value in given])
    return x, settle_uninfected(field, x, given) and stays_disease_free(field, x)


@spliced
def _endemic(
    field: Field, laws: Laws, initial: Floats, disease_free: Floats, found: bool, r0: float, states: Floats
) -> bool:
    """Put the equilibrium into `states`, twice: the two differ wherever it depends on history."""
    resting = Laws(laws.bound.copy(), laws.weights.copy(), laws.totals.copy())
    hold_tallies(field, resting, initial)
    roots = [initial for _ in range(0)]
    invades = not (found and r0 <= _THRESHOLD)
    whole = found and follow_branches(field, resting, disease_free, roots)
    best = most_infected(field, resting, roots, True)
    if not whole or (best < 0 and (invades or len(roots) > 0)):
        relax_outbreaks(field, resting, initial, roots)
        best = most_infected(field, resting, roots, True)
    if best < 0 and invades:
        best = most_infected(field, resting, roots, False)

    if best >= 0:
        state = other = roots[best]
    elif found and is_root(field, disease_free):
        state, other = disease_free, another_history(field, laws, disease_free)
        burns_out = largest(other - state) > 0.0
        if invades and not burns_out and stability(field, resting, state) != STABLE:
            return False
    else:
        best = stable_disease_free(field, resting, roots)
        if best < 0:
            return False
        state = other = roots[best]
    assign(states[0], state)
    assign(states[1], other)
    # A tally can stand at anything, unless a conserved total ties it to the other states.
    for i in range(len(initial)):
        if resting.bound[i] and not laws.bound[i]:
            states[1, i] += field.scale * (1.0 + 0.5 * math.sin(i + 1.0))
    for x in states:
        for i in range(len(initial)):
            if laws.bound[i] and field.roles[i] & TALLY:
                x[i] += laws.totals[i] - dot(laws.weights[i], x)
    return True


@compiled
def _measure(address: int, field: Field, states: Floats, levels: Floats) -> None:
    values = np.zeros((2, len(levels)))
    for k in range(2):
        call(address, (states[k], field.parameters, values[k]))
    for i in range(len(levels)):
        same = abs(values[0, i] - values[1, i]) <= 1e-9 * abs(values[0, i])
        levels[i] = values[0, i] if same else math.nan
