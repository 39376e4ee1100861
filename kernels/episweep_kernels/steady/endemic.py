"""Gathers a run's equilibria, and picks the one that its endemic levels refer to."""

import numpy as np

from episweep_kernels.jit import compiled, spliced
from episweep_kernels.steady.branch import follow, reach
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import ENTRY, INFECTED, SUSCEPTIBLE, TALLY, Field, is_root
from episweep_kernels.steady.relaxation import relax
from episweep_kernels.steady.stability import STABLE, stability
from episweep_kernels.system import Floats


@spliced
def follow_branches(field: Field, laws: Laws, disease_free: Floats, roots: list[Floats]) -> bool:
    """Follow each strain up from the disease-free state. True if one curve, followed whole, held them all."""
    covered = np.zeros(len(disease_free), np.bool_)
    curves, whole = 0, True
    for seed in range(len(disease_free)):
        if field.roles[seed] & ENTRY and not field.roles[seed] & TALLY and not covered[seed]:
            occupied = reach(field, laws, disease_free, seed)
            whole &= follow(field, laws, disease_free, occupied, roots)
            curves += 1
            for i in range(len(covered)):
                covered[i] |= occupied[i]
    return whole and curves == 1


@spliced
def relax_outbreaks(field: Field, laws: Laws, initial: Floats, roots: list[Floats]) -> None:
    """Add where these lead: each known root after an invasion, the initial state, and a large outbreak."""
    known = len(roots)
    for k in range(known + 2):
        x = (roots[k] if k < known else initial).copy()
        for i in range(len(x)):
            if k <= known and x[i] == 0.0 and not laws.bound[i]:
                x[i] = 1e-4 * field.scale
            elif k > known and field.roles[i] & (INFECTED | SUSCEPTIBLE) and not field.roles[i] & TALLY:
                x[i] = field.scale / len(x)
        if relax(field, laws, x):
            roots.append(x)


@compiled
def burden(field: Field, x: Floats) -> float:
    amount = 0.0
    for i in range(len(x)):
        if field.roles[i] & INFECTED and not field.roles[i] & TALLY:
            amount += x[i]
    return amount


@compiled
def most_infected(field: Field, laws: Laws, roots: list[Floats], stable_only: bool) -> int:
    """The index of the endemic equilibrium with the most infected, or -1."""
    best, most = -1, 0.0
    for k, x in enumerate(roots):
        if burden(field, x) > most and is_root(field, x):  # noqa: SIM102
            if not stable_only or stability(field, laws, x) == STABLE:
                best, most = k, burden(field, x)
    return best


@compiled
def stable_disease_free(field: Field, laws: Laws, roots: list[Floats]) -> int:
    for k, x in enumerate(roots):
        if burden(field, x) == 0.0 and is_root(field, x) and stability(field, laws, x) == STABLE:
            return k
    return -1
