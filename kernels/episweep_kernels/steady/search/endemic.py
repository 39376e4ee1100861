"""Gathers a run's equilibria: cheaply where the first ones found leave room for no others."""

import numpy as np

from episweep_kernels.jit import compiled, spliced
from episweep_kernels.steady.census import PENDING, Census, enter
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import ENTRY, INFECTED, SUSCEPTIBLE, TALLY, Field, burden, evaluate_limit
from episweep_kernels.steady.hurwitz import STABLE
from episweep_kernels.steady.search.branch import follow
from episweep_kernels.steady.search.faces import spread
from episweep_kernels.steady.search.relaxation import relax
from episweep_kernels.steady.stability import stability
from episweep_system.arrays import Floats


@spliced
def follow_branches(field: Field, laws: Laws, disease_free: Floats, census: Census) -> bool:
    """Follow each strain up from the disease-free state. True if one whole curve took in every state."""
    n = len(disease_free)
    covered, occupied = np.zeros(n, np.bool_), np.empty(n, np.bool_)
    curves, whole = 0, True
    for seed in range(n):
        if field.roles[seed] & ENTRY and not field.roles[seed] & TALLY and not covered[seed]:
            x = disease_free.copy()
            x[seed] = 1e-9 * field.scale
            spread(field, x, occupied)
            whole &= follow(field, laws, disease_free, occupied, census)
            curves += 1
            for i in range(n):
                covered[i] |= occupied[i]
    for i in range(n):
        whole &= covered[i] or laws.bound[i]
    return whole and curves == 1


@spliced
def relax_outbreaks(field: Field, laws: Laws, initial: Floats, continuum: bool, census: Census) -> None:
    """Add where these lead: each unstable root after an invasion, the initial state, a large outbreak."""
    known = min(census.size[0], 16)
    for k in range(known + 2):
        if k < known and census.verdicts[k] == STABLE:
            continue
        x = (census.states[k] if k < known else initial).copy()
        for i in range(len(x)):
            if k <= known and x[i] == 0.0 and not laws.bound[i]:
                x[i] = 1e-4 * field.scale
            elif k < known and field.roles[i] & INFECTED and not laws.bound[i]:
                x[i] *= 1.5
            elif k > known and field.roles[i] & (INFECTED | SUSCEPTIBLE) and not field.roles[i] & TALLY:
                x[i] = field.scale / len(x)
        if relax(field, laws, x) and not (continuum and burden(field, x) == 0.0):
            enter(field, census, x)


@compiled
def judge(field: Field, laws: Laws, census: Census) -> bool:
    """Give the pending verdicts. True if every other root is stable, as they are along a lone branch."""
    stable = 0
    for k in range(census.size[0]):
        if census.verdicts[k] == PENDING:
            evaluate_limit(field, census.states[k])
            census.verdicts[k] = stability(field, laws, census.states[k])
        stable += census.verdicts[k] == STABLE
    return stable > 0 and stable == (census.size[0] + 1) // 2
