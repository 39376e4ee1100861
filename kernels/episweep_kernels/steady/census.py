"""A run's equilibria, and which of them its regime and its endemic levels refer to."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep_kernels.jit import compiled
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import SIGNED, TALLY, Field, burden, is_root
from episweep_kernels.steady.hurwitz import NEUTRAL, STABLE, UNDECIDED, UNSTABLE
from episweep_kernels.steady.linear import Indices, assign, dot
from episweep_system.arrays import Floats

# So close to R0 = 1, the endemic and the disease-free state are the same to rounding.
THRESHOLD = 1e-11
PENDING = 2


class Regime(IntEnum):
    """The numbers are stored in result files, so they never change."""

    DISEASE_FREE = 0
    ENDEMIC = 1
    BISTABLE = 2
    NO_STABLE_EQUILIBRIUM = 3


class Census(NamedTuple):
    """The first `size[0]` rows are in use. A batch has one, which is left holding its last run's."""

    states: Floats
    verdicts: NDArray[np.int8]
    size: Indices


class Findings(NamedTuple):
    """Each array has a row per run, and is NaN where nothing was found."""

    r0: Floats
    disease_free: Floats
    """The state at which R0 is taken."""
    settled: Floats
    """The state that endemic levels refer to, twice: the two differ wherever it depends on history."""
    regime: NDArray[np.float32]


@compiled
def enter(field: Field, census: Census, x: Floats) -> None:
    """Add x, with its verdict still to come, if it is a root and a new one."""
    size = census.size[0]
    for k in range(size):
        same = True
        for i in range(len(x)):
            known = census.states[k, i]
            noise = 1e-13 * field.scale if known * x[i] != 0.0 or field.roles[i] & SIGNED else 0.0
            same &= abs(x[i] - known) <= 1e-6 * abs(known) + noise or bool(field.roles[i] & TALLY)
        if same:
            return
    if size < len(census.states) and is_root(field, x):
        assign(census.states[size], x)
        census.verdicts[size], census.size[0] = PENDING, size + 1


@compiled
def choose(field: Field, census: Census, home: int, r0: float, complete: bool) -> tuple[int, int, int]:
    """The regime, and the two rows for `Findings.settled`; all -1 if the census does not settle them.

    `home` is the row of the disease-free state that R0 belongs to, or -1.
    """
    stable, attractors = _most_infected(field, census, STABLE, STABLE, -1), 0
    refuge = home if home >= 0 and census.verdicts[home] != UNSTABLE else -1
    for k in range(census.size[0]):
        if census.verdicts[k] == UNDECIDED:
            return -1, -1, -1
        if census.verdicts[k] == STABLE:
            attractors += 1
            refuge = k if refuge < 0 and burden(field, census.states[k]) == 0.0 else refuge
    if stable >= 0:
        return (Regime.BISTABLE.value if attractors > 1 else Regime.ENDEMIC.value), stable, stable

    regime = Regime.DISEASE_FREE.value if refuge >= 0 else Regime.NO_STABLE_EQUILIBRIUM.value
    if refuge < 0 or r0 > 1.0 + THRESHOLD:
        # Two neutral ones are points of a continuum, as for strains of equal fitness.
        neutral = _most_infected(field, census, NEUTRAL, NEUTRAL, -1)
        twin = _most_infected(field, census, NEUTRAL, NEUTRAL, neutral)
        if twin >= 0:
            return Regime.ENDEMIC.value, neutral, twin
        unstable = _most_infected(field, census, NEUTRAL, UNSTABLE, -1)
        if unstable >= 0:
            return regime, unstable, unstable
    resting = refuge if refuge >= 0 or not complete else home
    return (regime if resting >= 0 else -1), resting, resting


@compiled
def _most_infected(field: Field, census: Census, lowest: int, highest: int, other_than: int) -> int:
    best, most = -1, 0.0
    for k in range(census.size[0]):
        infected = burden(field, census.states[k])
        if lowest <= census.verdicts[k] <= highest and k != other_than and infected > most:
            best, most = k, infected
    return best


@compiled
def record(field: Field, laws: Laws, state: Floats, other: Floats, settled: Floats) -> None:
    """Fill one run's `Findings.settled`. A tally can stand at anything, unless one of `laws` ties it."""
    assign(settled[0], state)
    assign(settled[1], other)
    for i in range(len(state)):
        if field.roles[i] & TALLY and not laws.bound[i]:
            settled[1, i] += field.scale * (1.0 + 0.5 * math.sin(i + 1.0))
    for i in range(len(state)):
        if field.roles[i] & TALLY and laws.bound[i]:
            for k in range(2):
                settled[k, i] += laws.totals[i] - dot(laws.weights[i], settled[k])
