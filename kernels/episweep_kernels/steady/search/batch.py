"""Searches for the equilibria of each run of a batch."""

import math
from typing import NamedTuple

import numpy as np

from episweep_kernels.jit import spliced
from episweep_kernels.steady.census import Census, Findings, choose, enter, record
from episweep_kernels.steady.conservation import Laws, find_laws, hold_tallies, restore_totals
from episweep_kernels.steady.field import Field, at_run, stays_disease_free
from episweep_kernels.steady.hurwitz import NEUTRAL, STABLE, UNDECIDED
from episweep_kernels.steady.linear import assign
from episweep_kernels.steady.next_generation import reproduction_number
from episweep_kernels.steady.search.disease_free import (
    another_history,
    cured,
    is_continuum,
    settle_uninfected,
)
from episweep_kernels.steady.search.endemic import follow_branches, judge, relax_outbreaks
from episweep_kernels.steady.search.faces import explore
from episweep_kernels.steady.stability import disease_free_verdict
from episweep_system.arrays import Flags, Floats


class Search(NamedTuple):
    flows: int
    """The address of the function that gives each rate's gains and losses."""
    origins: Flags
    """[i, j] if the members of infected state i came from the susceptible state j."""
    endemic: bool
    """Whether more than R0 is wanted."""
    always_explore: bool
    faces: int
    starts: int


@spliced
def search_batch(
    field: Field, batch: tuple[Floats, Floats, Floats], search: Search, census: Census, findings: Findings
) -> None:
    """Each array has a row per run. The last is the declared disease-free state, NaN where there is none."""
    parameters, initials, declared = batch
    n = len(field.roles)
    for run in range(len(initials)):
        initial, given = initials[run], declared[run]
        here = at_run(field, parameters[run], initial, field.terms)
        laws = find_laws(here, initial, 0)
        home, is_declared = cured(here, search.origins, initial), False
        # On a continuum, some totals only foretell how the infected will end up. A cure cannot keep those.
        continuum = is_continuum(here, laws, home)
        if not continuum:
            restore_totals(here, laws, home)
        for i in range(n):
            is_declared |= not math.isnan(given[i])
        for i in range(n if is_declared else 0):
            home[i] = 0.0 if math.isnan(given[i]) else given[i]
        found = settle_uninfected(here, home, given) and stays_disease_free(here)
        if found:
            assign(findings.disease_free[run], home)
            findings.r0[run] = reproduction_number(here, here.carriers)
        if not search.endemic:
            continue
        r0 = findings.r0[run]
        if found and is_declared:
            # R0 is taken wherever the model says, but a level must be a root with the run's own totals.
            if continuum:
                home = cured(here, search.origins, initial)
            else:
                restore_totals(here, laws, home)
            found = settle_uninfected(here, home, np.full(n, math.nan))
            r0 = reproduction_number(here, here.carriers) if found else math.nan
        census.size[0] = 0
        if found:
            enter(here, census, home)
        settled = findings.settled[run]
        findings.regime[run] = _settle(here, laws, initial, r0, continuum and found, search, census, settled)


@spliced
def _settle(
    field: Field,
    laws: Laws,
    initial: Floats,
    r0: float,
    continuum: bool,
    search: Search,
    census: Census,
    settled: Floats,
) -> float:
    """Complete a census that holds the disease-free state of `r0`, if any. Returns the regime, or NaN."""
    resting = Laws(laws.bound.copy(), laws.weights.copy(), laws.totals.copy())
    hold_tallies(field, resting, initial)
    home, whole = census.size[0] - 1, False
    typical = census.states[0] if home == 0 else initial
    if home == 0:
        if not math.isnan(r0):
            census.verdicts[0] = disease_free_verdict(field, resting, census.states[0], r0)
        if continuum and census.verdicts[0] not in (
            STABLE,
            UNDECIDED,
        ):  # An outbreak burns out, back onto the continuum.
            census.verdicts[0] = NEUTRAL
        whole = follow_branches(field, resting, typical, census)
    # The curve can miss roots that lie on another piece of it. Those come in pairs, so finding one root too
    # many or too few is a reason to look harder.
    for effort in range(3):
        expected = judge(field, resting, census) or (continuum and census.size[0] == 1)
        if effort == 2 or (effort == 1 and expected):
            break
        if effort == 1 or search.always_explore or not whole:
            starts = (search.starts * effort, search.starts * (1 + 2 * effort))
            explore(field, search.flows, resting, typical, (search.faces, starts, not continuum), census)
            judge(field, resting, census)
        relax_outbreaks(field, resting, initial, continuum, census)

    regime, first, second = choose(field, census, home, r0, False)
    if regime < 0:
        return math.nan
    other = another_history(field, laws, typical) if continuum and first == home else census.states[second]
    record(field, laws, census.states[first], other, settled)
    return regime
